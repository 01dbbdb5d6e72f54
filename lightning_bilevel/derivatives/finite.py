"""Checks for NaN and infinity that cost no wait for the device of their own."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

_FEW = 64
"""Python adds up this many numbers sooner than torch starts an operation."""


class FiniteChecks:
    """Queues a sum of each tensor, and looks at the sums when other scalars travel to the host."""

    def __init__(self) -> None:
        self._queue: list[tuple[str, Tensor]] = []

    def add(self, name: str, *tensors: Tensor) -> None:
        """Each tensor is a scalar or a flat vector."""
        for tensor in tensors:
            near = type(tensor) is Tensor and tensor.is_cpu and tensor.numel() <= _FEW
            if not (near and math.isfinite(sum(tensor.tolist()) if tensor.ndim else tensor.item())):
                self._queue.append((name, tensor.sum() if tensor.ndim else tensor))

    def read(self, scalars: Sequence[Tensor]) -> tuple[list[float], tuple[str, float] | None]:
        """The scalars' values, and the name and sum of the first queued tensor that is not finite."""
        queue, self._queue = self._queue, []
        if not queue and all(scalar.is_cpu for scalar in scalars):
            return [scalar.item() for scalar in scalars], None
        numbers = torch.stack([*scalars, *(total for _, total in queue)]).tolist()
        totals = zip((name for name, _ in queue), numbers[len(scalars) :], strict=True)
        return numbers[: len(scalars)], next((found for found in totals if not math.isfinite(found[1])), None)
