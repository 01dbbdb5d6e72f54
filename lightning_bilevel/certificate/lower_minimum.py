"""Whether a stationary y is a minimum of g, also where H cannot tell: by a perturbation that grows until g answers."""

from collections.abc import Iterator
from contextlib import suppress

from torch import Tensor

from lightning_bilevel.derivatives import OUTSIDE_DOMAIN, LowerGradient, Oracle, Pair
from lightning_bilevel.implicit import solve_lower
from lightning_bilevel.implicit.curvature import softest_direction
from lightning_bilevel.implicit.escapes import GROWTH, PASSES, lengths, resolution, rounding_error
from lightning_bilevel.numerics.lanczos import Spectrum
from lightning_bilevel.numerics.power import unit

_SINGULAR = 1e-3
"""H counts as singular with an eigenvalue under this fraction of its norm."""


def lower_escape(oracle: Oracle, lower: LowerGradient, spectrum: Spectrum) -> Pair | None:
    """A point near a stationary y where g is lower, or None if y is a minimum."""
    (x, y), (value, residual) = lower.point, oracle.read(lower.value, lower.feasibility)
    shortest = _SINGULAR * oracle.problem.length

    def change(there: LowerGradient, errors: float) -> float:
        """Zero if the remaining gradient and rounding explain it."""
        new, distance = oracle.read(there.value, (there.point.y - y).norm())
        noise = rounding_error(y, abs(value) + spectrum.norm * distance**2)
        return new - value if abs(new - value) > 2 * distance * residual + errors * noise else 0.0

    for side in _critical_directions(oracle, lower, spectrum, next(lengths(y, shortest))):
        with suppress(*OUTSIDE_DOMAIN):
            moves = (length * side for length in lengths(y, shortest))
            trials = (oracle.lower(Pair(x, oracle.geometry.advance(lower, move))) for move in moves)
            if (there := next((trial for trial in trials if change(trial, resolution(y))), None)) is None:
                continue
            if change(there, 1) > 0 and spectrum.least <= _SINGULAR * spectrum.norm:
                there = solve_lower(oracle, there.point, PASSES, radius=float((there.point.y - y).norm())).lower
            if change(there, 1) < 0:
                return there.point
    return None


def _critical_directions(oracle: Oracle, lower: LowerGradient, spectrum: Spectrum, length: float) -> Iterator[Tensor]:
    """The softest one of the free entries, and those of the entries that a move of `length` takes off a constraint.

    Without strict complementarity, H on the free entries does not decide whether y is a minimum.
    """
    if (softest := softest_direction(oracle, lower, spectrum)) is not None:
        yield from (softest, -softest)
    geometry, random = oracle.geometry, oracle.normal(oracle.y, "escape")
    if (held := (random - geometry.free(lower, random)).sign()).any():
        for side in (length, -length):
            released = geometry.advance(lower, side * held) - geometry.advance(lower, 0 * held)
            if released.norm() > length / GROWTH:  # Less may be the rounding of a projection.
                yield unit(released)
