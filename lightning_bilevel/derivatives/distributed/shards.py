"""A flat vector of which each process holds a part, and which a solver can use as if it were whole."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from lightning_bilevel.errors import SetupError

_ACROSS_ENTRIES = {"sort", "argsort", "cumsum", "cumprod", "softmax", "log_softmax", "flip", "roll", "tolist", "numpy"}
"""These would pass for operations on each entry by the shape of their result."""


class Shard(Tensor):
    """Operations on each entry stay local, and norms, sums and products are reduced over all processes.

    DTensor has no uneven parts in a flat vector, and would gather y in order to join it to x.

    Attributes:
        local: This process's entries.
        head: How many of them, at the front, every process holds alike.
        total: The length of the whole vector.
    """

    local: Tensor
    head: int
    total: int

    @staticmethod
    def of(local: Tensor, head: int, total: int) -> "Shard":
        shard = local.as_subclass(Shard)
        shard.local, shard.head, shard.total = local, head, total
        return shard

    def norm(self) -> Tensor:  # type: ignore[override]
        return _norm(self)

    @classmethod
    def __torch_function__(cls, func: Any, types: Any, args: Sequence[Any] = (), kwargs: Any = None) -> Any:
        name, kwargs = func.__name__.strip("_"), kwargs or {}
        if name in _RULES and not kwargs and len(args) == _RULES[name].__code__.co_argcount:
            return _RULES[name](*args)
        first = next((item for item in (*args, *kwargs.values()) if isinstance(item, Shard)), None)
        if first is None or name in _ACROSS_ENTRIES:
            raise _unsupported(name)
        result = func(*map(_local, args), **{key: _local(item) for key, item in kwargs.items()})
        if not isinstance(result, Tensor) or name.startswith("new_"):
            return result
        if result.shape != first.local.shape:
            raise _unsupported(name)
        return Shard.of(result, first.head, first.total)


def _unsupported(name: str) -> SetupError:
    return SetupError(
        f"`{name}` cannot be applied in this way to a sharded y. A solver may use operations on each entry, `@`, "
        "and `norm`, `sum`, `mean`, `max`, `min`, `any`, `all` and `equal` with no further argument."
    )


def _local(item: Any) -> Any:
    return item.local if isinstance(item, Shard) else item


def _own(vector: Shard) -> Tensor:
    """The entries that this process answers for."""
    return vector.local[vector.head :] if dist.get_rank() else vector.local


def _reduced(scalar: Tensor, operation: Any = dist.ReduceOp.SUM) -> Tensor:
    dist.all_reduce(scalar, operation)
    return scalar


def _sum(vector: Shard) -> Tensor:
    return _reduced(_own(vector).sum())


def _norm(vector: Shard) -> Tensor:
    return _reduced(torch.linalg.vector_norm(_own(vector)).square()).sqrt()


def _max(vector: Shard) -> Tensor:
    return _reduced(torch.cat([vector.local, vector.local.new_full((1,), -math.inf)]).max(), dist.ReduceOp.MAX)


def _any(vector: Shard) -> Tensor:
    return _reduced(vector.local.any().int()) > 0


def _median(vector: Shard) -> Tensor:
    """That of the processes' own medians, which serves as a typical entry."""
    medians = vector.local.new_zeros(dist.get_world_size())
    medians[dist.get_rank()] = vector.local.median() if len(vector.local) else math.nan
    return _reduced(medians).nanmedian()


def _gathered(vector: Shard) -> tuple[Tensor, slice]:
    """The whole vector, and the place of this process's part. Only the dense matrix of a tiny problem needs it."""
    sizes = vector.local.new_zeros(dist.get_world_size(), dtype=torch.long)
    sizes[dist.get_rank()] = size = len(vector.local) - vector.head
    start = vector.head + int(_reduced(sizes)[: dist.get_rank()].sum())
    whole = vector.local.new_zeros(vector.total)
    whole[start : start + size] = vector.local[vector.head :]
    _reduced(whole)[: vector.head] = vector.local[: vector.head]
    return whole, slice(start, start + size)


def _product(left: Tensor, right: Shard) -> Tensor:
    if isinstance(left, Shard):
        return _reduced(_own(left) @ _own(right))
    whole, place = _gathered(right)
    image = left @ whole
    return Shard.of(torch.cat([image[: right.head], image[place]]), right.head, right.total)


def _join(parts: Sequence[Tensor]) -> Shard:
    *front, last = parts
    if not isinstance(last, Shard) or any(isinstance(part, Shard) for part in front):
        raise _unsupported("cat")
    extra = sum(map(len, front))
    return Shard.of(torch.cat([*front, last.local]), last.head + extra, last.total + extra)


def _slice(vector: Shard, span: Any) -> Tensor:
    if isinstance(span, slice) and span.step is None and 0 <= (start := span.start or 0) <= vector.head:
        if span.stop is None:
            return Shard.of(vector.local[span], vector.head - start, vector.total - start)
        if 0 <= span.stop <= vector.head:
            return vector.local[span]
    raise _unsupported("[]")


_RULES: dict[str, Callable[..., Any]] = {
    "len": lambda vector: vector.total,
    "numel": lambda vector: vector.total,
    "sum": _sum,
    "mean": lambda vector: _sum(vector) / vector.total,
    "linalg_vector_norm": _norm,
    "linalg_norm": _norm,
    "max": _max,
    "min": lambda vector: -_max(-vector),
    "median": _median,
    "any": _any,
    "all": lambda vector: ~_any(vector == 0),
    "equal": lambda left, right: not _any(left != right),
    "matmul": _product,
    "dot": _product,
    "outer": lambda left, right: torch.outer(_gathered(left)[0], _gathered(right)[0]),
    "cat": _join,
    "getitem": _slice,
}
