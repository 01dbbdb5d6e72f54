"""The second derivatives of g at a point: their size, and whether the point is a minimum."""

import math
from contextlib import suppress

from torch import Tensor

from lightning_bilevel.derivatives import LowerGradient, NonFinite, Oracle, Pair
from lightning_bilevel.numerics.lanczos import Spectrum, lanczos, least_direction
from lightning_bilevel.numerics.power import unit
from lightning_bilevel.numerics.rounding import rounding

_LANCZOS_ITERATIONS, _LANCZOS_TOLERANCE = 20, 1e-3
_QUICK_ITERATIONS = 4
"""The untrained networks of the benchmarks show a curvature under -0.1 ‖H‖ within four."""
_NEGATIVE = 0.01
"""The fraction of ‖H‖ that a negative curvature must exceed, since a Hessian-vector product may be inexact."""
_PUSH = 0.01
"""How far from a stationary point g is compared, as a fraction of 1 + ‖y‖."""
_SPREAD = 1e3
"""Rows of H within this factor of the smallest are not rescaled."""


def row_norms(oracle: Oracle, lower: LowerGradient) -> Tensor:
    """A rough estimate of the norm of each row of H, from two Hessian-vector products."""
    first, second = (oracle.product(lower, oracle.normal(oracle.y, name)).y for name in ("rows", "columns"))
    return first.hypot(second)


def equilibration(rows: Tensor) -> Tensor:
    """The diagonal S with which SHS has no row far larger than the rest, as under very unequal penalties."""
    least = rows.where(rows > 0, math.inf).min()
    return (rows / (_SPREAD * least)).clamp_min(1.0).rsqrt()


def jacobian_norm(oracle: Oracle, lower: LowerGradient, iterations: int) -> float:
    """A lower bound on ‖J‖, by the power iteration on JᵀJ."""
    image = oracle.product(lower, unit(oracle.normal(oracle.y, "jacobian")))
    for _ in range(iterations):
        image = oracle.product(lower, unit(oracle.transposed_product(lower, image.like(unit(image.joined())))))
    return oracle.read(image.norm())[0]


def curvature(oracle: Oracle, lower: LowerGradient, iterations: int, tolerance: float) -> Spectrum:
    """The extreme eigenvalues of H on the free entries."""
    start = _start(oracle, lower)
    if not start.any():
        return Spectrum(0.0, 0.0, True, [])
    return lanczos(lambda w: oracle.product(lower, w).y, start, iterations, tolerance)


def is_convex_at(oracle: Oracle, point: Pair) -> bool:
    """False if a few Lanczos iterations find a clearly negative curvature."""
    spectrum = curvature(oracle, oracle.lower(point, products=True, precise=True), _QUICK_ITERATIONS, 0.0)
    return spectrum.least >= -_NEGATIVE * spectrum.norm


def softest_direction(oracle: Oracle, lower: LowerGradient, spectrum: Spectrum) -> Tensor | None:
    """The unit vector of least curvature, or None if no entry is free."""
    if not spectrum.coordinates:
        return None
    return least_direction(lambda w: oracle.product(lower, w).y, _start(oracle, lower), spectrum)


def leave_saddle(oracle: Oracle, lower: LowerGradient) -> Pair | None:
    """A nearby point with a lower g, along the direction of least curvature and on the side that f prefers.

    None means that there is none. Comparing values exposes an inflection point as well as a saddle or a maximum.
    """
    spectrum = curvature(oracle, lower, _LANCZOS_ITERATIONS, _LANCZOS_TOLERANCE)
    if (direction := softest_direction(oracle, lower, spectrum)) is None:
        return None
    value, residual, size = oracle.read(lower.value, lower.feasibility, oracle.problem.length + lower.point.y.norm())
    push, found = _PUSH * size, []
    # What the remaining gradient and rounding explain is no evidence.
    bar = value - push * residual - 8 * rounding(direction) * (abs(value) + spectrum.norm * push**2)
    for side in (push, -push):
        point = Pair(lower.point.x, oracle.geometry.advance(lower, side * direction))
        with suppress(NonFinite):
            there, loss = oracle.read(oracle.lower(point).value, oracle.upper_value(point))
            found += [(loss, point)] if there < bar else []
    return min(found, key=lambda side: side[0])[1] if found else None


def _start(oracle: Oracle, lower: LowerGradient) -> Tensor:
    return oracle.geometry.free(lower, oracle.normal(oracle.y, "curvature"))
