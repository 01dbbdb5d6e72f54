"""A training loader whose sources are streams, mixed by shares."""

import math
import random
from collections.abc import Iterator
from itertools import chain, repeat
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import ChainDataset, IterableDataset, get_worker_info

from lightning_bilevel.errors import SetupError
from lightning_bilevel.training.folds import like
from lightning_bilevel.training.loaders import has_length


class StreamedData:
    """As `IndexedData`, for streams. The sources start in shares by size, or in equal ones if they have no sizes."""

    def __init__(self, loader: Any, groups: Any) -> None:
        if not (isinstance(groups, str) and groups == "datasets" and isinstance(loader.dataset, ChainDataset)):
            raise SetupError(
                "A stream has no index, so its samples cannot be drawn again. To weigh streams as sources, pass a "
                'ChainDataset of them and `groups="datasets"`.'
            )
        self.use(loader)
        sizes = [len(source) if has_length(loader.dataset) else 1 for source in self._sources]
        self.keys, self.unit, self.planned = list(range(len(sizes))), torch.arange(len(sizes)), math.inf
        self.start = self.mass = torch.tensor(sizes, dtype=torch.float64) / sum(sizes)
        self.weights, self.batch_size = self.start.clone().share_memory_(), loader.batch_size or 1
        self._readers: dict[int, Iterator[Any]] = {}

    def use(self, loader: Any) -> None:
        self.own, self._sources = loader, list(loader.dataset.datasets)

    def loader(self) -> Any:
        mixture = (_SizedMixture if has_length(self.own.dataset) else _Mixture)(self._sources, self.weights)
        return like(self.own, mixture, batch_size=self.own.batch_size, drop_last=self.own.drop_last)

    def weigh(self, factors: Tensor) -> None:
        self.weights.copy_(self.start * factors)

    def read_units(self, units: list[int], size: int) -> Iterator[Any]:
        for unit in units:
            if unit not in self._readers:
                loader = like(self.own, self._sources[unit], batch_size=self.own.batch_size and size)
                self._readers[unit] = chain.from_iterable(map(_not_empty, repeat(loader)))
            yield next(self._readers[unit])

    def advance(self, batch_index: int, is_last: bool) -> None:
        """A stream keeps its own place."""

    def state_dict(self) -> dict[str, Any]:
        return {}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """There is nothing to restore."""


def _not_empty(loader: Any) -> Iterator[Any]:
    if (first := next(batches := iter(loader), None)) is None:
        raise SetupError("One of the streams gave nothing. Each must have samples, and give them again when it ends.")
    return chain([first], batches)


class _Mixture(IterableDataset[Any]):
    """A source that ends starts again. An epoch ends after as many samples as the sources have together."""

    def __init__(self, sources: list[Any], shares: Tensor) -> None:
        self.sources, self.shares = sources, shares

    def __iter__(self) -> Iterator[Any]:
        chooser, readers = random.Random(int(torch.randint(2**62, ()))), [iter(source) for source in self.sources]
        # To learn an epoch's length where no source tells it, a second reader runs through the plain chain.
        is_known = has_length(self) and get_worker_info() is None
        for _ in range(len(self)) if is_known else chain.from_iterable(self.sources):  # type: ignore[arg-type]
            shares = self.shares.tolist()
            while any(shares):
                (unit,) = chooser.choices(range(len(readers)), shares)
                if (sample := next(readers[unit], self)) is self:
                    sample = next(reader := iter(self.sources[unit]), self)
                    readers[unit] = reader
                if sample is not self:
                    yield sample
                    break
                shares[unit] = 0  # This worker has no part of it.


class _SizedMixture(_Mixture):
    def __len__(self) -> int:
        return sum(map(len, self.sources))
