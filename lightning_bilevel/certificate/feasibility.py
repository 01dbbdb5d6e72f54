"""How far y is from a stationary point of g, in the problem's own lengths."""

import math
from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

from lightning_bilevel.derivatives import LowerGradient, Oracle, Pair
from lightning_bilevel.implicit.curvature import row_norms
from lightning_bilevel.numerics.power import unit
from lightning_bilevel.numerics.rounding import rounding

_RESOLVED, _ROUNDINGS = 1e-5, 100
"""Without a fit, the length of a variable is this fraction of its size, and at least so many times its rounding."""
_SMALLEST = 2e-7
"""The length of a variable that is zero and has always been."""


class Lengths(NamedTuple):
    """What a move of x or y is measured against: how far the fit has moved it. That changes with its unit alone."""

    x: float
    y: float

    @classmethod
    def of(cls, point: Pair, start: Pair) -> "Lengths":
        def length(now: Tensor, first: Tensor) -> float:
            resolved = max(_RESOLVED, _ROUNDINGS * rounding(now)) * float(now.abs().max())
            return max(float((now - first).abs().max()), resolved, _SMALLEST)

        return cls(*map(length, point, start))


def distance_to_feasible(
    oracle: Oracle, first_y: Callable[[], Tensor], tolerance: float, lower: LowerGradient
) -> float:
    """The move along v that would cancel it. It is infinite unless it is within `tolerance` of the entries that v acts
    on, or of how far those have come. So one large entry excuses no other.
    """
    y = lower.point.y
    norm, noise = oracle.read(lower.feasibility, rounding(y) * (row_norms(oracle, lower) * y).norm())
    if norm <= 2 * noise:
        return 0.0
    along = unit(lower.y)
    stiffness = oracle.product(lower, along).y.norm()
    sizes = [part.norm().minimum((along * part).norm() * len(y) ** 0.5) for part in (y, y - first_y())]
    distance, *lengths = oracle.read(lower.feasibility / stiffness, *sizes)
    return distance if distance <= tolerance * max(*lengths, _SMALLEST) else math.inf
