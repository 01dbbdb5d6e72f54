"""A training loader that draws its rows by index, under weights."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils import data

from lightning_bilevel.derivatives.distributed.ranks import Ranks
from lightning_bilevel.errors import SetupError, quoted
from lightning_bilevel.training.folds import like
from lightning_bilevel.weighing.sampler import Draws, WeightedSampler

_BLOCKS = 32
"""New weights act within this part of an epoch, or of a shorter training."""


class IndexedData:
    """The batch sampler of the weighed loader. Every process makes the same draws, and takes its share.

    Attributes:
        start: The weight of each row under the user's own sampler.
        weights: The present ones.
        keys: The name of each group, or None if each row is one.
        unit: The group of each row.
        mass: Each group's part of the draws at the start.
        planned: The batches of the whole training.
        loads_ahead: Whether to use the workers, which draw their first batches before the training starts.
    """

    def __init__(self, loader: Any, groups: Any, ranks: Ranks, seed: int) -> None:
        batches, self.ranks, self.planned = loader.batch_sampler, ranks, math.inf
        if batches is not None and type(batches) is not data.BatchSampler:
            raise _refusal(batches)
        self.use(loader)
        self.loads_ahead = True
        self._sampler: Any = loader.sampler if batches is None else batches.sampler
        self.batch_size, self._drop_last = (1, False) if batches is None else (batches.batch_size, batches.drop_last)
        self.start, shuffles = _own_weights(self._sampler, len(loader.dataset))
        self.weights, (self.keys, self.unit) = self.start, _units(groups, loader.dataset)
        self.mass = self.unit.bincount(self.start / self.start.sum())
        self._by_unit, self._sizes = self.unit.argsort(stable=True), self.unit.bincount()
        self._draws = Draws.start(len(self.start), seed, shuffles)
        self._queue, self._used, self._batches = torch.zeros(0, dtype=torch.long), 0, 0

    def use(self, loader: Any) -> None:
        """The Trainer may load the data again for each epoch."""
        if hasattr(self, "start") and len(loader.dataset) != len(self.start):
            raise SetupError("The training set changed its length between epochs, so its rows cannot be weighed.")
        self.own = loader

    def loader(self) -> Any:
        options = {name: getattr(self.own, name) for name in ("prefetch_factor", "persistent_workers", "timeout")}
        if not self.loads_ahead and self.own.worker_init_fn is None:
            options = {"num_workers": 0, "multiprocessing_context": None}
        if self.own.batch_sampler is None:
            return like(self.own, batch_size=None, sampler=_Singly(self), generator=torch.Generator(), **options)
        return like(self.own, batch_sampler=self, generator=torch.Generator(), **options)

    def weigh(self, factors: Tensor) -> None:
        self.weights = self.start * factors[self.unit]

    def read(self, chunks: list[list[int]]) -> Iterator[Any]:
        """A batch for each list of rows."""
        if self.own.batch_sampler is None:
            return iter(like(self.own, batch_size=None, sampler=[chunk[0] for chunk in chunks]))
        return iter(like(self.own, batch_sampler=chunks))

    def read_units(self, units: list[int], size: int) -> Iterator[Any]:
        """A batch of random rows of each."""
        ends, sizes = self._sizes.cumsum(0)[units, None], self._sizes[units, None]
        return self.read(self._by_unit[ends - 1 - (torch.rand(len(units), size) * sizes).long() % sizes].tolist())

    def __len__(self) -> int:
        return (math.floor if self._drop_last else math.ceil)(len(self._sampler) / self.batch_size)

    def __iter__(self) -> Iterator[list[int]]:
        """From the first batch that the training has not used. Workers load ahead of it."""
        at = self._used
        for number in range(self._batches % len(self), len(self)):
            end = at + self._size(number)
            while self._used + len(self._queue) < end:
                block = math.ceil(min(len(self), self.planned) / _BLOCKS) * self._size(0)
                self._queue = torch.cat([self._queue, self._draws.next(self.weights, block)])
            yield self._queue[at - self._used : end - self._used][self.ranks.rank :: self.ranks.size].tolist()
            at = end

    def advance(self, batch_index: int, is_last: bool) -> None:
        """The training has used one more batch."""
        size = self._size(batch_index)
        self._queue, self._used = self._queue[size:], self._used + size
        self._batches = 0 if is_last else batch_index + 1

    def state_dict(self) -> dict[str, Any]:
        return {
            "draws": vars(self._draws) | {"due": self._draws.due.clone()},
            "queue": self._queue,
            "at": self._batches,
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        if (count := len(state["draws"]["due"])) != len(self.start):
            raise SetupError(f"The checkpoint's weights are for {count:,} samples, not for {len(self.start):,}.")
        self._draws, self._queue, self._batches = Draws(**state["draws"]), state["queue"], state["at"]

    def _size(self, number: int) -> int:
        return int(min(self.batch_size, len(self._sampler) - number * self.batch_size) * self.ranks.size)


class _Singly:
    def __init__(self, rows: IndexedData) -> None:
        self.rows = rows

    def __len__(self) -> int:
        return len(self.rows)

    def __iter__(self) -> Iterator[int]:
        return (batch[0] for batch in self.rows)


def _own_weights(sampler: Any, count: int) -> tuple[Tensor, bool]:
    """How often the user's sampler draws each row, and whether it shuffles."""
    if isinstance(sampler, data.DistributedSampler):  # The Trainer wraps any other sampler in one.
        inner = [one for one in getattr(sampler.dataset, "__dict__", {}).values() if isinstance(one, data.Sampler)]
        if inner:
            return _own_weights(inner[0], count)
        if len(sampler.dataset) == count:  # type: ignore[arg-type]
            return torch.ones(count, dtype=torch.float64), sampler.shuffle
    if type(sampler) in (data.WeightedRandomSampler, WeightedSampler):
        return WeightedSampler(sampler.weights, range(count)).weights, True
    if type(sampler) is data.SubsetRandomSampler:
        return torch.as_tensor(np.asarray(sampler.indices)).bincount(minlength=count).double(), True
    if type(sampler) in (data.RandomSampler, data.SequentialSampler):
        return torch.ones(count, dtype=torch.float64), type(sampler) is data.RandomSampler
    raise _refusal(sampler)


def _refusal(sampler: Any) -> SetupError:
    return SetupError(
        f"The weights act through the sampler, and nothing tells how often {type(sampler).__name__} draws each row or "
        "what its batches must keep. Use `shuffle`, a SubsetRandomSampler or a WeightedRandomSampler."
    )


def _units(groups: Any, dataset: Any) -> tuple[list[Any] | None, Tensor]:
    import pandas as pd  # Slow to import.

    if groups is None:
        return None, torch.arange(len(dataset))
    if isinstance(groups, str):
        if groups != "datasets" or not isinstance(dataset, data.ConcatDataset):
            raise SetupError(
                f"`groups` got {quoted(groups)} for a {type(dataset).__name__}. Pass a key for each sample, or "
                '"datasets" for a ConcatDataset.'
            )
        groups = np.repeat(np.arange(len(dataset.datasets)), np.diff([0, *dataset.cumulative_sizes]))
    keys = np.asarray(
        groups.cpu() if isinstance(groups, Tensor) else groups, object if isinstance(groups, list) else None
    )
    if keys.shape != (len(dataset),):
        raise SetupError(f"`groups` has the shape {keys.shape}. It needs one key for each of {len(dataset):,} samples.")
    unit, names = pd.factorize(keys, sort=True, use_na_sentinel=False)
    if len(names) < 2:
        raise SetupError("`groups` has only one key, so there is nothing to weigh.")
    return names.tolist(), torch.from_numpy(unit)
