"""Loads batches by their number, with workers that outlive an epoch."""

from collections.abc import Iterator
from typing import Any

import torch
from torch.utils.data import DataLoader, Dataset

from lightning_bilevel.derivatives.batches import tensors_in


class BatchReader:
    """One iteration at a time: the next one takes over its workers."""

    def __init__(self, batches: Dataset[Any], workers: int, pin: bool) -> None:
        self._batches = batches
        self._numbers: list[int] = []
        self._loader: DataLoader[Any] | None = None
        pin = pin and all(tensor.is_cpu for tensor in tensors_in(batches[0]))  # The data may be on the GPU already.
        if workers or pin:
            self._loader = DataLoader(
                batches,
                None,
                sampler=self._numbers,
                num_workers=workers,
                collate_fn=as_is,
                pin_memory=pin,
                persistent_workers=workers > 0,
                generator=torch.Generator(),  # With its own, it leaves the global one alone.
            )

    def batches(self, numbers: range) -> Iterator[Any]:
        if self._loader is None:
            return map(self._batches.__getitem__, numbers)
        self._numbers[:] = numbers
        return iter(self._loader)


def as_is(batch: Any) -> Any:
    return batch
