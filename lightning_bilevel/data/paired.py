"""Pairs of batches for the two levels, in an order that a seed and a counter decide."""

from collections.abc import Iterator, Mapping, Sized
from itertools import islice, repeat
from typing import Any

from lightning.pytorch import LightningDataModule, Trainer
from torch.utils.data import DataLoader, Dataset

from lightning_bilevel.data.feed import BatchReader
from lightning_bilevel.data.streams import Stream, Streams, in_order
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
        streams = {level: self._stream(level, rank, ranks) for level in ("upper", "lower")}
        steps = self.steps_per_epoch or max(stream.steps_per_pass for stream in streams.values())
        return PairedLoader(streams, steps, self.num_workers, trainer)

    def upper_batches(self) -> DataLoader[Any]:
        """One pass over the upper dataset, in order, as `certify` takes it."""
        return in_order(self._dataset("upper"), self.batch_size)

    def lower_batches(self) -> DataLoader[Any]:
        """One pass over the lower dataset, in order, as `certify` takes it."""
        return in_order(self._dataset("lower"), self.batch_size)

    def _stream(self, level: str, rank: int, ranks: int) -> Stream | Streams:
        return Stream(self._dataset(level), level, self.batch_size, self.seed, rank, ranks)

    def _dataset(self, level: str) -> Any:
        return check_dataset(level, getattr(self, level))


def check_dataset(name: str, dataset: Any) -> Any:
    if hasattr(dataset, "iloc"):
        raise SetupError(
            f"`{name}` got a {type(dataset).__name__}. Pass a TensorDataset of its columns. To find its wrong labels, "
            "`clean(frame, label)` takes it as it is."
        )
    if not (isinstance(dataset, Sized) and hasattr(dataset, "__getitem__")):
        raise SetupError(
            f"`{name}` got {type(dataset).__name__}. Pass a dataset with a length and an index, such as a "
            'TensorDataset. Loaders go to `fit` directly, as {"upper": loader, "lower": loader}.'
        )
    if not len(dataset):
        raise SetupError(f"`{name}` got an empty dataset. It needs at least one sample.")
    return dataset


class _Pairs(Dataset[dict[str, Any]]):
    def __init__(self, streams: Mapping[str, Stream | Streams]) -> None:
        self.streams = streams
        self.held: dict[str, Any] = {}

    def __getitem__(self, step: int) -> dict[str, Any]:
        return {
            level: self.held[level] if level in self.held else stream.batch(step)
            for level, stream in self.streams.items()
        }


class _OnePass(Dataset[Any]):
    def __init__(self, stream: Stream | Streams) -> None:
        self.stream = stream

    def __getitem__(self, step: int) -> Any:
        return self.stream.batch(step, once=True)


class PairedLoader:
    """Yields `{"upper": batch, "lower": batch}`. Its whole state is the number of pairs served."""

    def __init__(
        self, streams: Mapping[str, Stream | Streams], steps: int, num_workers: int, trainer: Trainer | None
    ) -> None:
        self.upper_samples = streams["upper"].size
        self._pairs = _Pairs(streams)
        self._steps = steps
        self._num_workers = num_workers
        self._trainer = trainer
        self._served = 0
        self._feeds: dict[str, BatchReader] = {}

    def __len__(self) -> int:
        return self._steps

    def __iter__(self) -> Iterator[dict[str, Any]]:
        if self._trainer is not None:  # Its count leaves out a batch whose step was interrupted.
            self._served = self._trainer.global_step
        first = 0 if getattr(self._trainer, "overfit_batches", 0) else self._served
        for pair in self._feed("pairs", self._pairs).batches(range(first, first + self._steps)):
            self._served += 1
            yield pair

    def one_pass(self, level: str) -> Iterator[Any]:
        """This process's shard of one level's samples, each of them once, in the same order every time."""
        stream = self._pairs.streams[level]
        return self._feed(level, _OnePass(stream)).batches(range(stream.steps_per_pass))

    def upper_loader(self) -> DataLoader[Any]:
        """The upper samples of all processes, for a pass over some of them."""
        return self._pairs.streams["upper"].loader(self._num_workers)  # type: ignore[union-attr]

    def hold_upper(self) -> None:
        """Serve one upper batch again and again, for a training that does not look at it."""
        self._pairs.held = {"upper": self._pairs.streams["upper"].batch(0)}

    def reshuffle(self, seed: int) -> None:
        """Serve the same samples in another order."""
        self._feeds = {}
        for stream in self._pairs.streams.values():
            stream.reshuffle(seed)

    def _feed(self, name: str, batches: Dataset[Any]) -> BatchReader:
        if name not in self._feeds:
            pin = self._trainer is not None and self._trainer.strategy.root_device.type == "cuda"
            self._feeds[name] = BatchReader(batches, self._num_workers, pin)
        return self._feeds[name]

    def state_dict(self) -> dict[str, int]:
        return {"served": self._served}

    def load_state_dict(self, state: dict[str, int]) -> None:
        self._served = state["served"]


class RepeatedBatch:
    """A loader's first batch again and again, for a training that does not look at it."""

    def __init__(self, loader: Any) -> None:
        self.loader = loader
        self._first: list[Any] = []

    def __len__(self) -> int:
        return len(self.loader)

    def __iter__(self) -> Iterator[Any]:
        self._first = self._first or list(islice(self.loader, 1))
        return iter(self._first * len(self))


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
