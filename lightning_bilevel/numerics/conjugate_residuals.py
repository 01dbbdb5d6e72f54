"""Conjugate residuals (Stiefel, 1955). Unlike conjugate gradients they stay bounded on a system with no solution."""

from collections.abc import Callable

import torch
from torch import Tensor

from lightning_bilevel.numerics.conjugate_gradients import LinearSolution


def conjugate_residuals(
    times: Callable[[Tensor], Tensor], target: Tensor, iterations: int, tolerance: float, flat: float = 0.0
) -> LinearSolution:
    """Minimise ‖Hs - target‖ from s = 0, for a positive semidefinite H.

    It has converged when the residual r is `tolerance` of the target, or lies in the null space of H: when ‖Hr‖ / ‖r‖
    is under `flat`, or under a few tolerances of ‖H‖. It stops where H curves downwards.
    """
    solution, size = torch.zeros_like(target), float(target.norm())
    residual, direction, image, before, norm = target / (size or 1.0), solution, solution, 1.0, 0.0
    converged, indefinite, count = size == 0, False, 0
    while count < iterations and not converged:
        product, count = times(residual), count + 1
        curvature, stretch, remaining = torch.stack([residual @ product, product.norm(), residual.norm()]).tolist()
        stretch /= remaining
        norm = max(norm, stretch)
        if (converged := stretch <= max(flat, 8 * tolerance * norm)) or (indefinite := not curvature > 0):
            break
        direction = residual.add(direction, alpha=curvature / before)
        image = product.add(image, alpha=curvature / before)
        step, before = curvature / (length := float(image.norm())) / length, curvature
        solution, residual = solution.add(direction, alpha=step), residual.sub(image, alpha=step)
        converged = float(residual.norm()) <= tolerance
    return LinearSolution(solution * size, converged, count, indefinite)
