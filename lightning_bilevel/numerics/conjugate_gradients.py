"""Truncated conjugate gradients (Steihaug, 1983)."""

from collections.abc import Callable

import torch
from torch import Tensor


def conjugate_gradients(
    times: Callable[[Tensor], Tensor], target: Tensor, iterations: int, tolerance: float, flat: float = 0.0
) -> Tensor:
    """Solve Hs = target from s = 0, until the residual is `tolerance` of the target.

    It stops before any direction whose curvature is `flat` or less, so H may be singular or indefinite.
    """
    solution, size = torch.zeros_like(target), float(target.norm())
    if size == 0:
        return solution
    residual = direction = target / size
    square = 1.0
    for _ in range(iterations):
        image = times(direction)
        bend, length = torch.stack([direction @ image, direction @ direction]).tolist()
        if not bend > flat * length:
            break
        solution.add_(direction, alpha=square / bend)
        residual = residual.sub(image, alpha=square / bend)
        square, before = float(residual @ residual), square
        if square <= tolerance**2:
            break
        direction = residual.add(direction, alpha=square / before)
    return solution.mul_(size)
