"""Pairs of batches for the two levels, in an order that a seed and a counter decide."""

import math
from collections.abc import Iterator, Sized
from itertools import repeat
from typing import Any

import torch
from lightning.pytorch import LightningDataModule, Trainer
from torch import Tensor
from torch.utils.data import DataLoader, Dataset, Subset, TensorDataset, default_collate

from lightning_bilevel.derivatives import randomness
from lightning_bilevel.derivatives.batches import NoBatch
from lightning_bilevel.errors import SetupError, check_count


class BilevelDataModule(LightningDataModule):
    """Pairs two datasets, shards them over processes, and resumes exactly.

    Each dataset is an endless stream of shuffles, cut into full batches. An epoch is one pass over the
    larger one. A dataset that fits in one batch is served whole and in order at every step.

    Args:
        upper: The data of the upper loss, usually a validation set.
        lower: The data of the lower loss, usually the training set.
        batch_size: Samples of each level in a step, on each process.
        seed: Decides the order, and the random numbers that a dataset's transforms draw.
        num_workers: Processes that load batches ahead. They do not change the batches.
        steps_per_epoch: The length of an epoch, if not one pass. Set it when a pass is only a step or
            two, since the Trainer spends milliseconds on the end of each epoch.
    """

    def __init__(
        self,
        upper: Dataset | None = None,  # type: ignore[type-arg]  # The CLI needs the bare class.
        lower: Dataset | None = None,  # type: ignore[type-arg]
        batch_size: int = 128,
        seed: int = 0,
        num_workers: int = 0,
        steps_per_epoch: int | None = None,
    ) -> None:
        super().__init__()
        self.upper = upper
        self.lower = lower
        self.batch_size = check_count("batch_size", batch_size)
        self.seed = check_count("seed", seed, at_least=0)
        self.num_workers = check_count("num_workers", num_workers, at_least=0)
        self.steps_per_epoch = None if steps_per_epoch is None else check_count("steps_per_epoch", steps_per_epoch)

    def train_dataloader(self) -> "PairedLoader":
        trainer = self.trainer
        rank, ranks = (0, 1) if trainer is None else (trainer.global_rank, trainer.world_size)
        streams = {
            level: _Stream(self._dataset(level), level, self.batch_size, self.seed, rank, ranks)
            for level in ("upper", "lower")
        }
        steps = self.steps_per_epoch or max(stream.steps_per_pass for stream in streams.values())
        return PairedLoader(streams, steps, self.num_workers, trainer)

    def upper_batches(self) -> DataLoader[Any]:
        """One pass over the upper dataset, in order, as `certify` takes it."""
        return in_order(self._dataset("upper"), self.batch_size)

    def lower_batches(self) -> DataLoader[Any]:
        """One pass over the lower dataset, in order, as `certify` takes it."""
        return in_order(self._dataset("lower"), self.batch_size)

    def _dataset(self, level: str) -> Any:
        return check_dataset(level, getattr(self, level))


def check_dataset(name: str, dataset: Any) -> Any:
    if not (isinstance(dataset, Sized) and hasattr(dataset, "__getitem__")):
        raise SetupError(
            f"`{name}` got {type(dataset).__name__}. Pass a dataset with a length and an index, such as a "
            'TensorDataset. Loaders go to `fit` directly, as {"upper": loader, "lower": loader}.'
        )
    if not len(dataset):
        raise SetupError(f"`{name}` got an empty dataset. It needs at least one sample.")
    return dataset


def fetch(dataset: Any, indices: Tensor | slice) -> Any:
    """A batch as a DataLoader would collate it, by one indexing where the dataset allows that.

    A dataset opts in with the attribute `batched = True`; it must then draw no random numbers.
    """
    if type(dataset) is TensorDataset and isinstance(indices, Tensor):  # Several times faster than indexing.
        return [tensor.index_select(0, indices.to(tensor.device)) for tensor in dataset.tensors]
    if is_batched(dataset):
        return list(dataset[indices])
    positions = range(len(dataset))[indices] if isinstance(indices, slice) else indices.tolist()
    if type(dataset) is Subset and is_batched(dataset.dataset):
        return fetch(dataset.dataset, torch.tensor([dataset.indices[position] for position in positions]))
    return default_collate([dataset[position] for position in positions])


def is_batched(dataset: Any) -> bool:
    return type(dataset) is TensorDataset or getattr(dataset, "batched", False) is True


def in_order(dataset: Any, batch_size: int) -> DataLoader[Any]:
    """One pass over a dataset, with a smaller last batch."""
    return DataLoader(_Batches(dataset), batch_size, collate_fn=_as_is, generator=torch.Generator())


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


def _as_is(batch: Any) -> Any:
    return batch


class _Stream:
    """One level's batch for any step, on one rank."""

    def __init__(self, dataset: Any, level: str, batch_size: int, seed: int, rank: int, ranks: int) -> None:
        self.dataset = dataset
        self.size = len(dataset)
        self.steps_per_pass = math.ceil(self.size / (batch_size * ranks))
        self._share = min(batch_size, math.ceil(self.size / ranks))
        self._key, self._rank, self._ranks = (seed, level), rank, ranks
        self._shuffle = (-1, torch.empty(0))

    def batch(self, step: int) -> Any:
        indices = self._indices(step)
        if is_batched(self.dataset):
            return fetch(self.dataset, indices)
        with randomness.seeded(randomness.derive_seed(*self._key, self._rank, step)):
            return fetch(self.dataset, indices)

    def _indices(self, step: int) -> Tensor | slice:
        start = self._rank * self._share
        if self.steps_per_pass == 1:
            stop = start + self._share
            # Equal shares keep the mean over ranks a plain mean, so the last rank may wrap around.
            return slice(start, stop) if stop <= self.size else torch.arange(start, stop) % self.size
        lap, offset = divmod(step * self._share * self._ranks + start, self.size)
        head = self._order(lap)[offset : offset + self._share]
        return head if len(head) == self._share else torch.cat([head, self._order(lap + 1)[: self._share - len(head)]])

    def _order(self, lap: int) -> Tensor:
        if self._shuffle[0] != lap:
            generator = torch.Generator().manual_seed(randomness.derive_seed(*self._key, lap))
            self._shuffle = (lap, torch.randperm(self.size, generator=generator))
        return self._shuffle[1]


class _Pairs(Dataset[dict[str, Any]]):
    def __init__(self, streams: dict[str, _Stream]) -> None:
        self.streams = streams

    def __getitem__(self, step: int) -> dict[str, Any]:
        return {level: stream.batch(step) for level, stream in self.streams.items()}


class PairedLoader:
    """Yields `{"upper": batch, "lower": batch}`. Its whole state is the number of pairs served."""

    def __init__(self, streams: dict[str, _Stream], steps: int, num_workers: int, trainer: Trainer | None) -> None:
        self.upper_samples = streams["upper"].size
        self._pairs = _Pairs(streams)
        self._steps = steps
        self._num_workers = num_workers
        self._trainer = trainer
        self._served = 0

    def __len__(self) -> int:
        return self._steps

    def __iter__(self) -> Iterator[dict[str, Any]]:
        if self._trainer is not None:  # Its count leaves out a batch whose step was interrupted.
            self._served = self._trainer.global_step
        steps = range(self._served, self._served + self._steps)
        pairs: Any = map(self._pairs.__getitem__, steps)
        if self._num_workers:
            # With a generator of its own, the DataLoader leaves the global one alone.
            pairs = DataLoader(
                self._pairs, None, sampler=steps, num_workers=self._num_workers, generator=torch.Generator()
            )
        for pair in pairs:
            self._served += 1
            yield pair

    def state_dict(self) -> dict[str, int]:
        return {"served": self._served}

    def load_state_dict(self, state: dict[str, int]) -> None:
        self._served = state["served"]


class NoData:
    """An epoch of a problem without data."""

    def __init__(self, steps: int) -> None:
        self._steps = steps

    def __len__(self) -> int:
        return self._steps

    def __iter__(self) -> Iterator[NoBatch]:
        return repeat(NoBatch(), self._steps)

    # These two tell the Trainer that resuming in the middle of an epoch is safe.
    def state_dict(self) -> dict[str, int]:
        return {}

    def load_state_dict(self, state: dict[str, int]) -> None:
        """There is nothing to restore."""
