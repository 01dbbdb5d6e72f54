"""Truncated conjugate gradients (Steihaug, 1983)."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor


class LinearSolution(NamedTuple):
    vector: Tensor
    converged: bool
    iterations: int
    indefinite: bool
    """Whether it stopped at a direction whose curvature is `flat` or less."""


def conjugate_gradients(
    times: Callable[[Tensor], Tensor], target: Tensor, iterations: int, tolerance: float, flat: float = 0.0
) -> LinearSolution:
    """Solve Hs = target from s = 0, until ‖Hs - target‖ ≤ tolerance · ‖target‖.

    It stops before any direction whose curvature is `flat` or less, so H may be singular or indefinite. The rows of a
    matrix `target` are separate systems, each of which stops by itself.
    """
    size = target.norm() if target.ndim == 1 else target.norm(dim=1, keepdim=True)
    solution = torch.zeros_like(target)
    residual = direction = (target / size).nan_to_num(0.0, 0.0, 0.0)
    square = _inner(residual, residual)
    going, count = square > tolerance**2, 0
    while count < iterations and going.any():
        image, count = times(direction), count + 1
        curvature = _inner(direction, image)
        going = going & (curvature > flat * _inner(direction, direction))
        step = (square / curvature).where(going, 0.0)
        solution, residual = solution.addcmul_(direction, step), residual.addcmul(image, step, value=-1)
        square, before = _inner(residual, residual), square
        going = going & (square > tolerance**2)
        direction = residual.addcmul(direction, (square / before).where(going, 0.0))
    solved = square <= tolerance**2
    return LinearSolution(solution.mul_(size), bool(solved.all()), count, not (solved | going).all())


def _inner(left: Tensor, right: Tensor) -> Tensor:
    return left @ right if left.ndim == 1 else (left * right).sum(1, keepdim=True)
