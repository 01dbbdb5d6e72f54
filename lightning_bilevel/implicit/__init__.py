"""Implicit differentiation: y as a function of x, and the derivative of f along it.

The solvers, `refit`, `tune` and the certificate all stand on these. Each handles bounds and proximal terms.
"""

from lightning_bilevel.implicit.curvature import curvature, is_convex_at, jacobian_norm, leave_saddle
from lightning_bilevel.implicit.hypergradients import Hypergradient, hypergradient
from lightning_bilevel.implicit.newton import LowerSolution, linearise, solve_lower
from lightning_bilevel.implicit.scale import Scale, measure_scale

__all__ = [
    "Hypergradient",
    "LowerSolution",
    "Scale",
    "curvature",
    "hypergradient",
    "is_convex_at",
    "jacobian_norm",
    "leave_saddle",
    "linearise",
    "measure_scale",
    "solve_lower",
]
