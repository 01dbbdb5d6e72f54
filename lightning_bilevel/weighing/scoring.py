"""Which samples a round scores, and how the processes share that work."""

import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import torch
from torch import Tensor

from lightning_bilevel import bars
from lightning_bilevel.derivatives.distributed.ranks import Ranks
from lightning_bilevel.derivatives.randomness import derive_seed
from lightning_bilevel.errors import SetupError
from lightning_bilevel.weighing.influence import Influence

_SHARE, _GROUP_SHARE = 0.75, 0.15
"""The rows that a round scores, over those that were trained on since the last. Each takes two forward passes."""
_SINGLY = 0.25
"""The same where each row needs passes of its own."""
_LEAST_UNITS = 16
"""In a round. A step of the weights compares its units with each other."""
_LEAST_ROWS, _PROBED = 4, 5
_OUTPUTS = 2**20
"""A pass has twice the rows of a batch, or down to half where its outputs would be more numbers than this."""


class Scorer:
    """Every process gets the same scores. Use it inside a session of `influence`."""

    def __init__(self, influence: Influence, data: Any, ranks: Ranks, shows: bool) -> None:
        self.influence, self.data, self.ranks, self.shows = influence, data, ranks, shows
        self._chunk = 1
        self._has_rows, self._copies = False, 1

    def probe(self) -> None:
        """Find out whether a batch gives a score for each row, and whether a step takes a single row."""
        if self.data.keys is not None:
            return
        is_batched = self.data.own.batch_sampler is not None
        rows = self.drawn()[: _PROBED if is_batched else 1].tolist()
        batch, single = map(self.influence.transfer, self.data.read([rows, rows[:1]]))
        self._has_rows = len(rows) > 1 and self.influence.of_rows(batch, len(rows)) is not None
        if is_batched:  # An odd number, so that no other axis of an output is likely to be as long.
            size = self.data.batch_size
            self._chunk = min(max(_OUTPUTS // self.influence.row_size, size // 2, 2), 2 * size) | 1
        try:
            self.influence.loss(single)
        except (RuntimeError, ValueError, IndexError):  # As after `squeeze()`.
            self._copies = 2

    def round(self, number: int, interval: int, seed: int) -> tuple[Tensor, Tensor, Tensor]:
        """The units whose turn it is, their influence and their hardness."""
        rows, units = interval * self.data.batch_size * self.ranks.size, self.drawn()
        if self.data.keys is None:
            count = math.ceil(rows * (_SHARE if self._has_rows else _SINGLY))
        else:
            count = interval * self.ranks.size // 2
        if (count := max(count, _LEAST_UNITS)) < len(units):
            order = torch.randperm(len(units), generator=torch.Generator().manual_seed(derive_seed(seed, "turns")))
            units = units[order[(number * count + torch.arange(count)) % len(units)]]
        if self.data.keys is None:
            return units, *self.of_samples(units)
        return units, *self.of_groups(units, _GROUP_SHARE * rows / len(units))

    def of_samples(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        def score(chunk: list[int], batch: Any) -> Tensor:
            found = self.influence.of_rows(batch, len(chunk)) if len(chunk) > 1 else None
            return (
                torch.stack(found)
                if found
                else torch.tensor(self.influence.of_batch(batch))[:, None].expand(2, len(chunk))
            )

        scores = self._over(rows, self._chunk if self._has_rows else 1, score, 2)
        return scores[0], scores[1]

    def of_groups(self, units: Tensor, rows: float) -> tuple[Tensor, Tensor]:
        """The influence and the loss of each, on about so many of its rows."""
        repeats = math.ceil(rows / self.data.batch_size)
        size = min(max(math.ceil(rows / repeats), _LEAST_ROWS), self.data.batch_size)
        jobs = torch.arange(len(units)).repeat(repeats)
        own = jobs[self.ranks.rank :: self.ranks.size]
        batches = self._watched(self.data.read_units(units[own].tolist(), size), len(own))
        scores = self._gathered(
            lambda: torch.tensor([self.influence.of_batch(one) for one in batches]).view(-1, 2).T, 2
        )
        means = scores.view(2, repeats, len(units)).nanmean(1)
        return means[0], means[1]

    def losses(self, rows: Tensor) -> Tensor:
        return self._over(rows, 1, lambda _, batch: torch.tensor([[self.influence.loss(batch)]]), 1)[0]

    def broken(self) -> Tensor:
        """Which rows have a loss that is not finite. Only the batches that have one are looked at row by row."""
        rows, found = self.drawn(), torch.zeros(len(self.data.mass), dtype=torch.bool)
        losses = self._over(
            rows, self._chunk, lambda chunk, batch: torch.full((1, len(chunk)), self.influence.loss(batch)), 1
        )
        suspects = rows[~losses[0].isfinite()]
        found[suspects] = ~self.losses(suspects).isfinite()
        if found[rows].all():
            raise SetupError("The training loss is not finite for any sample. Check the data and the starting weights.")
        return found

    def drawn(self) -> Tensor:
        """The units that the user's own sampler draws at all."""
        return self.data.mass.nonzero()[:, 0]  # type: ignore[no-any-return]

    def _over(self, rows: Tensor, size: int, score: Callable[[list[int], Any], Tensor], count: int) -> Tensor:
        """`count` scores for each row."""
        own = rows[self.ranks.rank :: self.ranks.size]
        chunks = [chunk.tolist() for chunk in own.tensor_split(math.ceil(len(own) / size))] if len(own) else []
        batches = self._watched(
            self.data.read([one * self._copies if len(one) == 1 else one for one in chunks]), len(chunks)
        )
        return self._gathered(lambda: torch.cat([torch.zeros(count, 0), *map(score, chunks, batches)], 1), count)

    def _gathered(self, compute: Callable[[], Tensor], count: int) -> Tensor:
        parts = self.ranks.gather(compute)
        scores = torch.zeros(count, sum(part.shape[1] for part in parts), dtype=torch.float64)
        for rank, part in enumerate(parts):
            scores[:, rank :: len(parts)] = part
        return scores

    def _watched(self, batches: Iterable[Any], total: int) -> Iterator[Any]:
        options = {"desc": "Scoring", "total": total, "delay": 2, "leave": False}
        return map(self.influence.transfer, bars.progress(None if self.shows else False, iterable=batches, **options))
