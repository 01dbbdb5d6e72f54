"""A dataset's batch for any step, in an order that a seed decides."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import DataLoader, Dataset, Subset, TensorDataset, default_collate

from lightning_bilevel.data.feed import as_is
from lightning_bilevel.derivatives import randomness


class Collated(Dataset[Any]):
    """A dataset with the user's own way to make a batch."""

    def __init__(self, dataset: Any, collate: Callable[[list[Any]], Any]) -> None:
        self.dataset, self.collate = dataset, collate

    def __len__(self) -> int:
        return len(self.dataset)

    def __getitem__(self, index: int) -> Any:
        return self.dataset[index]


class Batcher(Dataset[Any]):
    """A dataset that makes its own batches."""

    def batch(self, indices: Tensor | slice) -> Any:
        raise NotImplementedError


def fetch(dataset: Any, indices: Tensor | slice) -> Any:
    """A batch as a DataLoader would collate it, by one indexing where the dataset allows that.

    A dataset opts in with the attribute `batched = True`; it must then draw no random numbers.
    """
    if type(dataset) is TensorDataset and isinstance(indices, Tensor):  # Several times faster than indexing.
        return [tensor.index_select(0, indices.to(tensor.device)) for tensor in dataset.tensors]
    if isinstance(dataset, Batcher):
        return dataset.batch(indices)
    if is_batched(dataset):
        return list(dataset[indices])
    positions = range(len(dataset))[indices] if isinstance(indices, slice) else indices.tolist()
    if isinstance(dataset, Collated):
        return dataset.collate([dataset[position] for position in positions])
    if type(dataset) is Subset and is_batched(dataset.dataset):
        return fetch(dataset.dataset, torch.tensor([dataset.indices[position] for position in positions]))
    return default_collate([dataset[position] for position in positions])


def is_batched(dataset: Any) -> bool:
    return type(dataset) is TensorDataset or getattr(dataset, "batched", False) is True


def in_order(dataset: Any, batch_size: int) -> DataLoader[Any]:
    """One pass over a dataset, with a smaller last batch."""
    return DataLoader(_Batches(dataset), batch_size=batch_size, collate_fn=as_is, generator=torch.Generator())


class _Batches(Dataset[Any]):
    """Hands a DataLoader whole batches, so that the Trainer can still shard it by sample."""

    def __init__(self, dataset: Any) -> None:
        self.dataset = dataset

    def __len__(self) -> int:
        return len(self.dataset)

    def __getitem__(self, index: int) -> Any:
        return self.dataset[index]

    def __getitems__(self, indices: list[int]) -> Any:
        return fetch(self.dataset, torch.tensor(indices))


class Stream:
    """One level's batch for any step, on one rank."""

    def __init__(self, dataset: Any, level: str, batch_size: int, seed: int, rank: int, ranks: int) -> None:
        self.dataset = dataset
        self.size = len(dataset)
        self.steps_per_pass = math.ceil(self.size / (batch_size * ranks))
        self._share = min(batch_size, math.ceil(self.size / ranks))
        self._key, self._rank, self._ranks = (seed, level), rank, ranks
        self._shuffle = (-1, torch.empty(0))

    def batch(self, step: int, once: bool = False) -> Any:
        """With `once`, the first pass ends in a smaller batch rather than go on into the next shuffle."""
        indices = self._indices_once(step) if once and self.steps_per_pass > 1 else self._indices(step)
        if is_batched(self.dataset):
            return fetch(self.dataset, indices)
        with randomness.seeded(randomness.derive_seed(*self._key, self._rank, step)):
            return fetch(self.dataset, indices)

    def loader(self, workers: int) -> DataLoader[Any]:
        """Every sample once, shuffled, in batches of this rank's size."""
        order = self._order(0).tolist()
        return DataLoader(_Batches(self.dataset), self._share, sampler=order, num_workers=workers, collate_fn=as_is)

    def reshuffle(self, seed: int) -> None:
        self._key, self._shuffle = (randomness.derive_seed(*self._key, seed), self._key[1]), (-1, torch.empty(0))

    def _indices(self, step: int) -> Tensor | slice:
        start = self._rank * self._share
        if self.steps_per_pass == 1:
            stop = start + self._share
            # Equal shares keep the mean over ranks a plain mean, so the last rank may wrap around.
            return slice(start, stop) if stop <= self.size else torch.arange(start, stop) % self.size
        lap, offset = divmod(step * self._share * self._ranks + start, self.size)
        head = self._order(lap)[offset : offset + self._share]
        return head if len(head) == self._share else torch.cat([head, self._order(lap + 1)[: self._share - len(head)]])

    def _indices_once(self, step: int) -> Tensor:
        start = step * self._share * self._ranks
        share = min(self._share, math.ceil((self.size - start) / self._ranks))
        return self._order(0)[(start + self._rank * share + torch.arange(share)) % self.size]

    def _order(self, lap: int) -> Tensor:
        if self._shuffle[0] != lap:
            generator = torch.Generator().manual_seed(randomness.derive_seed(*self._key, lap))
            self._shuffle = (lap, torch.randperm(self.size, generator=generator))
        return self._shuffle[1]


class Streams:
    """Several streams side by side. A pass lasts as long as the longest, and the others go round again."""

    def __init__(self, streams: dict[str, Stream]) -> None:
        self.size = sum(stream.size for stream in streams.values())
        self.steps_per_pass = max(stream.steps_per_pass for stream in streams.values())
        self._streams = streams

    def batch(self, step: int, once: bool = False) -> dict[str, Any]:
        return {name: stream.batch(step) for name, stream in self._streams.items()}

    def reshuffle(self, seed: int) -> None:
        for stream in self._streams.values():
            stream.reshuffle(seed)
