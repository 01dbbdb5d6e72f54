"""All of a fit's data, for a solver that takes full passes."""

from collections.abc import Iterator, Mapping
from typing import Any

from lightning.pytorch import Trainer

from lightning_bilevel.derivatives import randomness
from lightning_bilevel.derivatives.batches import Part, count_rows, split
from lightning_bilevel.derivatives.blocks import Level
from lightning_bilevel.errors import SetupError
from lightning_bilevel.training.loaders import Loaders, has_length


class AllData:
    """One level's parts, the same at every pass. Only one batch is in memory at a time."""

    def __init__(self, trainer: Trainer, level: Level, pieces: int) -> None:
        source: Any = trainer.train_dataloader
        loader = source[level] if isinstance(source, Mapping) else source
        if not has_length(loader) or getattr(loader, "persistent_workers", False):
            raise SetupError(
                f"The solver takes full passes, so the {level} loader needs a length, and no `persistent_workers`, "
                "which serve one pass at a time. Pass a `BilevelDataModule`."
            )
        self._loaders, self._level, self._pieces = Loaders(trainer), level, pieces
        sizes = [count_rows(batch) or 1 for batch in self._batches()]
        self._rows, self._count = sum(sizes), sum(min(size, pieces) for size in sizes)

    def __len__(self) -> int:
        return self._count

    def __iter__(self) -> Iterator[Part]:
        for batch in self._batches():
            for part in split(batch, self._pieces):
                yield Part(part.batch, part.weight * (count_rows(batch) or 1) / self._rows)

    def _batches(self) -> Iterator[Any]:
        with randomness.seeded(0), self._loaders.undisturbed():
            yield from self._loaders.batches(self._level)
