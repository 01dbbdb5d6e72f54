"""The hypergradient d_x + ∇²_xy g · λ, where Hλ = -d_y."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from lightning_bilevel.derivatives import LowerGradient, Oracle
from lightning_bilevel.derivatives.gradients import UpperGradient
from lightning_bilevel.implicit.curvature import equilibration, row_norms
from lightning_bilevel.numerics.conjugate_gradients import LinearSolution
from lightning_bilevel.numerics.conjugate_residuals import conjugate_residuals
from lightning_bilevel.numerics.power import unit
from lightning_bilevel.numerics.rounding import root_epsilon

LinearSolver = Callable[[Callable[[Tensor], Tensor], Tensor, int, float, float], LinearSolution]

_STIFF = 0.05
"""An entry of `stiffness` counts from this fraction of H's size."""


class Hypergradient(NamedTuple):
    """The gradient d + Jλ of the Lagrangian."""

    x: Tensor
    """The hypergradient."""
    y: Tensor
    """d_y + Hλ: zero for an exact λ, and ∇_y f projected onto the null space of H for a least-squares one."""
    multiplier: Tensor
    converged: bool


def hypergradient(
    oracle: Oracle,
    lower: LowerGradient,
    d: UpperGradient,
    iterations: int,
    tolerance: float | None = None,
    damping: float = 0.0,
    stiffness: Tensor | None = None,
    solve: LinearSolver = conjugate_residuals,
) -> Hypergradient:
    """From a Krylov solve for λ, which stops where H curves downwards.

    Args:
        oracle: Its lower batches give H.
        lower: g at the point, prepared for Hessian-vector products.
        d: The subgradient of f there.
        iterations: The most for the solve, at one product each.
        tolerance: The relative residual to stop at. None asks for full precision, and equilibrates H for it.
        damping: Adds δ to H, as this fraction of ‖H d_y‖ / ‖d_y‖, and more if H curves downwards along d_y.
        stiffness: A diagonal to add to a damped H, for curvature that autograd misses at kinks of g.
        solve: Conjugate residuals give a least-squares λ where H is singular. Conjugate gradients do not, but reach
            the flat directions of H in fewer iterations.
    """
    d, shift, flat = oracle.geometry.restrict(lower, d), 0.0, 0.0
    diagonal, scaling = d.y.new_zeros(()), d.y.new_ones(())
    if tolerance is None:
        scaling, tolerance = equilibration(rows := row_norms(oracle, lower)), root_epsilon(d.y) / 4
        (flat,) = oracle.read(tolerance * (scaling * rows * scaling).max())
    if damping:
        image = oracle.product(lower, direction := unit(d.y)).y
        size, along = oracle.read(image.norm(), direction @ image)
        shift = damping * size + 2 * max(-along, 0.0)
        if stiffness is not None:
            diagonal = stiffness.where(stiffness > _STIFF * size, 0)
            scaling = (1 + diagonal / (size or 1.0)) ** -0.5  # Jacobi's, so that stiff entries cost no iterations.

    def system(w: Tensor) -> Tensor:
        return torch.addcmul(oracle.product(lower, scaling * w).y, diagonal + shift, scaling * w).mul_(scaling)

    solved = solve(system, -scaling * d.y, iterations, tolerance, max(flat, shift / 2))
    multiplier = scaling * solved.vector
    image_x, image_y = oracle.product(lower, multiplier)
    oracle.read()
    return Hypergradient(d.x + image_x, d.y + image_y, multiplier, solved.converged)
