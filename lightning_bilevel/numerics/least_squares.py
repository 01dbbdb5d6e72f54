"""LSQR (Paige and Saunders, 1982). SciPy's needs each vector whole and on the host."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

Operator = Callable[[Tensor], Tensor]


def least_squares(
    forward: Operator, backward: Operator, target: Tensor, iterations: int, tolerance: float
) -> tuple[Tensor, bool]:
    """The shortest s that minimises ‖As - target‖, given A and its transpose, and whether the iteration converged."""
    u, size = _normalised(target)
    v, alpha = _normalised(backward(u))
    solution, direction = torch.zeros_like(v), v
    residual, diagonal, square_norm = 1.0, alpha, 0.0
    converged = not (size and alpha)
    for _ in range(0 if converged else iterations):
        u, beta = _normalised(forward(v).sub(u, alpha=alpha))
        square_norm += alpha * alpha + beta * beta
        v, alpha = _normalised(backward(u).sub(v, alpha=beta))
        rho = math.hypot(diagonal, beta)
        if not 0 < rho < math.inf:
            break
        cosine, sine = diagonal / rho, beta / rho
        solution.add_(direction, alpha=cosine * residual / rho)
        direction = v.sub(direction, alpha=sine * alpha / rho)
        residual, diagonal, norm = sine * residual, -cosine * alpha, math.sqrt(square_norm)
        # Either the residual has vanished, or it is orthogonal to the range of A.
        if (
            converged := residual <= tolerance * (1 + norm * float(solution.norm()))
            or abs(diagonal) <= tolerance * norm
        ):
            break
    return solution.mul_(size), converged


def _normalised(vector: Tensor) -> tuple[Tensor, float]:
    length = float(vector.norm())
    return vector / length if length else vector, length
