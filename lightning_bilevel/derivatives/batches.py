"""Measuring and splitting batches of any structure."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import torch
from torch import Tensor

from lightning_bilevel.errors import SetupError


class Part(NamedTuple):
    """A piece of one level's data, and its weight in that level's loss."""

    batch: Any
    weight: float


class NoBatch:
    """What the Trainer passes around for a problem without data. It would skip a step whose batch is None."""

    def to(self, *_: Any, **__: Any) -> "NoBatch":
        """Spares the Trainer a search for tensors to move."""
        return self


def is_pair(batch: Any) -> bool:
    return isinstance(batch, Mapping) and batch.keys() == {"upper", "lower"}


def pair_up(batch: Any) -> tuple[Any, Any]:
    """Return the upper and the lower batch. Anything but a pair feeds both levels."""
    if isinstance(batch, NoBatch):
        return None, None
    if is_pair(batch):
        return batch["upper"], batch["lower"]
    return batch, batch


def count_rows(batch: Any) -> int | None:
    """The number of samples in a batch: the length of its first tensor that has one."""
    if batch is None:
        return None
    return next((len(tensor) for tensor in tensors_in(batch) if tensor.ndim), None)


def split(batch: Any, pieces: int) -> list[Part]:
    """Cut a batch along its first axis into at most `pieces` micro-batches."""
    if pieces == 1 or batch is None:
        return [Part(batch, 1.0)]
    rows = count_rows(batch)
    if not rows:
        raise SetupError(
            f"`micro_batches={pieces}` cannot split a batch of type {type(batch).__name__} with no "
            "rows of tensors. Yield tensors, or tuples, lists or dicts of them, or leave the option out."
        )
    pieces = min(pieces, rows)
    edges = [rows * piece // pieces for piece in range(pieces + 1)]
    return [Part(_take(batch, rows, slice(start, stop)), (stop - start) / rows) for start, stop in pairwise(edges)]


def deal(batch: Any, hands: int) -> list[Any]:
    """Deal out a batch's rows in turn, so that even a sorted batch gives pieces that are alike."""
    rows = count_rows(batch) or 0
    return [_take(batch, rows, slice(hand, None, hands)) for hand in range(min(hands, rows))]


def weigh(batches: Sequence[Any], pieces: int = 1) -> list[Part]:
    """Cut batches into `pieces`, weighed by size so that a mean over each adds up to the mean over all."""
    sizes = [count_rows(batch) or 1 for batch in batches]
    total = sum(sizes)
    return [
        Part(piece.batch, size / total * piece.weight)
        for batch, size in zip(batches, sizes, strict=True)
        for piece in split(batch, pieces)
    ]


def tensors_in(batch: Any) -> Iterator[Tensor]:
    if isinstance(batch, Tensor):
        yield batch
    elif isinstance(batch, Mapping | list | tuple):
        for item in batch.values() if isinstance(batch, Mapping) else batch:
            yield from tensors_in(item)
    elif hasattr(batch, "__dataclass_fields__") and hasattr(batch, "__dict__") and not isinstance(batch, type):
        yield from tensors_in(vars(batch))


def find_non_finite(batch: Any, name: str) -> str | None:
    """A sentence that points to the first NaN or infinity in a batch, which is called `name`."""
    for place, tensor in enumerate(tensors_in(batch)):
        if tensor.is_floating_point() and tensor.layout == torch.strided and not tensor.isfinite().all():
            index = (~tensor.isfinite()).nonzero()[0].tolist()
            return f"Tensor {place} of {name} holds {tensor[tuple(index)].item()} at {index}, counting from 0."
    return None


def _take(batch: Any, rows: int, span: slice) -> Any:
    """Slice whatever has one entry for each row, and keep the rest whole."""
    kind: Any = type(batch)
    if torch.is_tensor(batch):
        if not batch.ndim or len(batch) != rows:
            return batch
        return batch[span].contiguous() if span.step else batch[span]
    if isinstance(batch, Mapping):
        return kind({key: _take(item, rows, span) for key, item in batch.items()})
    if isinstance(batch, list | tuple):
        if len(batch) == rows and next(tensors_in(batch), None) is None:
            return batch[span]
        items = [_take(item, rows, span) for item in batch]
        return kind(*items) if hasattr(batch, "_fields") else kind(items)
    if hasattr(batch, "__dataclass_fields__"):
        return kind(**_take(vars(batch), rows, span))
    return batch
