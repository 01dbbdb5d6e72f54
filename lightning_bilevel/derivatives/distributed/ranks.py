"""Averaging over processes. `autograd.grad` bypasses DDP, so the library reduces for itself."""

import gc
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

from lightning_bilevel.derivatives.distributed.shards import Shard
from lightning_bilevel.errors import BilevelError, SetupError

T = TypeVar("T")


class PeerError(BilevelError, RuntimeError):
    """Another process failed, and this one stops with it."""


class Ranks:
    """The processes that share each batch. All of them must make the same calls in the same order."""

    def __init__(self, rank: int = 0, size: int = 1) -> None:
        self.rank = rank
        self.size = size

    @staticmethod
    def of(trainer: Any) -> "Ranks":
        """Those of a Trainer."""
        return Ranks(trainer.global_rank, trainer.world_size)

    @staticmethod
    def of_all() -> "Ranks":
        return Ranks(dist.get_rank(), dist.get_world_size())

    def mean(self, compute: Callable[[], list[Tensor]], sizes: Sequence[int | None], like: Tensor) -> list[Tensor]:
        """Average the flat vectors that `compute` returns, in one reduction. A size of None marks a scalar.

        A process whose `compute` raises still joins the reduction, with a flag set, so that all of
        them raise and none is left waiting.
        """
        if self.size == 1:
            return compute()
        if isinstance(like, Shard):
            return self._mean_of_heads(compute(), like.local)
        failure, counts = None, [1 if size is None else size for size in sizes]
        try:
            joined = torch.cat([*(part.reshape(-1) for part in compute()), like.new_zeros(1)])
        except Exception as error:
            failure = error
            joined = like.new_ones(sum(counts) + 1)
        dist.all_reduce(joined)
        if joined[-1].item():
            self._raise_together(self._gather(_describe(failure)), failure)
        means = joined[:-1].div_(self.size).split_with_sizes(counts)
        return [mean[0].clone() if size is None else mean for mean, size in zip(means, sizes, strict=True)]

    def _mean_of_heads(self, vectors: list[Tensor], like: Tensor) -> list[Tensor]:
        """FSDP has averaged the sharded entries. A process that fails among its reductions cannot join this one."""
        heads = [vector.local[: vector.head] if isinstance(vector, Shard) else vector for vector in vectors]
        means = self.mean(lambda: heads, [len(head) if head.ndim else None for head in heads], like)
        for vector, head, mean in zip(vectors, heads, means, strict=True):
            if isinstance(vector, Shard):
                head.copy_(mean)
        return [vector if isinstance(vector, Shard) else mean for vector, mean in zip(vectors, means, strict=True)]

    def gather(self, compute: Callable[[], T]) -> list[T]:
        """Every process's result of `compute`, in order of rank. If one raises, all do."""
        if self.size == 1:
            return [compute()]
        result, failure = None, None
        try:
            result = compute()
        except Exception as error:
            failure = error
        results, failures = zip(*self._gather((result, _describe(failure))), strict=True)
        if any(failures):
            self._raise_together(failures, failure)
        return list(results)

    def on_first(self, work: Callable[[], T]) -> T:
        """What `work` gives on the first process, on every process. If it raises, all do."""
        return self.gather(lambda: [] if self.rank else [work()])[0][0]

    def _gather(self, item: Any) -> list[Any]:
        items: list[Any] = [None] * self.size
        dist.all_gather_object(items, item)
        return items

    @staticmethod
    def _raise_together(failures: Sequence[tuple[bool, str] | None], own: Exception | None) -> None:
        if own is not None:
            raise own
        rank, (is_setup, message) = next((rank, f) for rank, f in enumerate(failures) if f)
        raise (SetupError if is_setup else PeerError)(f"Rank {rank} failed with {message}")


def end_processes() -> None:
    """Join gloo's threads. One that frees the last gather's tensors while Python shuts down aborts the process."""
    if dist.is_initialized():
        dist.destroy_process_group()
    gc.collect()  # The group lives as long as a DistributedDataParallel does.


def _describe(error: Exception | None) -> tuple[bool, str] | None:
    return None if error is None else (isinstance(error, SetupError), f"{type(error).__name__}: {error}")
