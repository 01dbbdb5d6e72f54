"""Several sources of training data, and the target that their mixture should suit."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from torch.utils.data import DataLoader, Dataset

from lightning_bilevel.data.paired import BilevelDataModule, check_dataset
from lightning_bilevel.data.streams import Collated, Stream, Streams
from lightning_bilevel.errors import SetupError, quoted


class SourceMixtureDataModule(BilevelDataModule):
    """The data of a `SourceMixture`. Each lower batch is a dict with a batch of every source, whatever its size.

    Args:
        sources: Training datasets by name. Those of a list are named "0", "1" and so on.
        target: A sample of the data that the model is for. It is the upper data, and the validation set.
        batch_size: Samples in a step, on each process: of the target, and of all the sources together.
        seed: Decides the order, and the random numbers that a dataset's transforms draw.
        num_workers: Processes that load batches ahead. They do not change the batches.
        steps_per_epoch: The length of an epoch, if not one pass over the largest source.
        collate_fn: Makes a batch of a list of samples, as in a DataLoader. Hugging Face's collators fit here.

    Attributes:
        names: The sources' names.
    """

    def __init__(
        self,
        sources: Mapping[str, Dataset] | Sequence[Dataset],  # type: ignore[type-arg]  # The CLI needs the bare class.
        target: Dataset,  # type: ignore[type-arg]
        batch_size: int = 128,
        seed: int = 0,
        num_workers: int = 0,
        steps_per_epoch: int | None = None,
        collate_fn: Callable[[list[Any]], Any] | None = None,
    ) -> None:
        if not isinstance(sources, Mapping | list | tuple) or len(sources) < 2:
            got = f"{len(sources)} source(s)" if isinstance(sources, Mapping | list | tuple) else type(sources).__name__
            raise SetupError(f"`sources` got {got}. Pass a dict or a list of at least two datasets.")
        if collate_fn is not None and not callable(collate_fn):
            raise SetupError(f"`collate_fn` got {quoted(collate_fn)}. Pass a function of a list of samples, or None.")

        def adopt(name: str, dataset: Any) -> Any:
            check_dataset(name, dataset)
            return dataset if collate_fn is None else Collated(dataset, collate_fn)

        super().__init__(adopt("target", target), None, batch_size, seed, num_workers, steps_per_epoch)
        named = sources.items() if isinstance(sources, Mapping) else enumerate(sources)
        self._sources = {str(name): adopt(f"sources[{quoted(name)}]", dataset) for name, dataset in named}
        self.names = list(self._sources)

    def val_dataloader(self) -> DataLoader[Any]:
        return self.upper_batches()

    def lower_batches(self) -> Any:
        """One pass over the largest source, with the others repeated beside it, as `certify` takes it."""
        stream = self._stream("lower", 0, 1)
        return [stream.batch(step) for step in range(stream.steps_per_pass)]

    def _stream(self, level: str, rank: int, ranks: int) -> Stream | Streams:
        if level == "upper":
            return super()._stream(level, rank, ranks)
        share = math.ceil(self.batch_size / len(self._sources))
        return Streams(
            {
                name: Stream(dataset, f"source {name}", share, self.seed, rank, ranks)
                for name, dataset in self._sources.items()
            }
        )
