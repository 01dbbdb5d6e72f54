"""The next point of a line search whose values are dear, and whose slopes are right in little more than their sign."""

import math
from typing import NamedTuple

_WIDE = 2.5
"""A bracket wider than this is halved, since no low polynomial describes it."""
_ROOMY = 1.1
"""One wider than this can hide a dip of any depth, so the next point is near its middle."""
_NARROW = 0.25
"""A rise this near refutes the slope."""
_NEAREST, _FARTHEST = 0.2, 0.65
"""The fractions of a bracket between which the next point lies."""
_MISFIT = 0.05
"""The fraction of the lesser rise by which a parabola may be off."""
SLOPE_ERROR = 1.5
"""The factor by which a slope may be too small."""


class Point(NamedTuple):
    at: float
    """The distance from the lowest point, along its way down."""
    rise: float
    """The value, less that of the lowest point."""
    slope: float
    """Infinite where only its sign is known."""


def next_point(slope: float, ahead: Point, behind: Point | None) -> tuple[float, float]:
    """Where to look next, and the fall to expect there.

    Args:
        slope: At the lowest point, which is at zero. It is negative.
        ahead: The nearest point on the side to which that slope leads down.
        behind: The nearest on the other side, if there is one.
    """
    refuted = ahead.at < _NARROW or (ahead.slope < 0 and ahead.at <= _WIDE)
    if behind is None and refuted:
        return -max(ahead.at, 1.0), math.inf
    if behind is not None and refuted and -behind.at > _WIDE:
        return behind.at / 2, math.inf
    if ahead.at > _WIDE or not math.isfinite(ahead.rise):
        return ahead.at / 2, math.inf
    guesses = []
    if not refuted and math.isfinite(slope) and math.isfinite(ahead.slope):
        guesses.append(_secant(slope, ahead))
    if behind is not None and -behind.at <= _WIDE and math.isfinite(behind.rise):
        guesses.append(_parabola(behind, ahead))
    if not guesses:
        return ahead.at / 2, math.inf
    at, fall = sum(at for at, _ in guesses) / len(guesses), max(fall for _, fall in guesses)
    end = behind.at if refuted and behind is not None and at < 0 else ahead.at
    if abs(end) > _ROOMY:
        return end * min(max(at / end, 1 - _FARTHEST), _FARTHEST), math.inf
    return end * min(max(at / end, _NEAREST), _FARTHEST), fall


def _secant(slope: float, ahead: Point) -> tuple[float, float]:
    """Where the slope is zero, and the fall to there. A slope too small for the two values is raised first."""
    mean = ahead.rise / ahead.at
    here, there = min(slope, 2 * mean - ahead.slope), max(ahead.slope, 2 * mean - slope)
    at = ahead.at * here / (here - there)
    return at, -min(here, SLOPE_ERROR * slope) * at / 2


def _parabola(behind: Point, ahead: Point) -> tuple[float, float]:
    """The vertex of the one through both points and zero, and its depth."""
    right, left = max(ahead.rise, 0.0) / ahead.at, max(behind.rise, 0.0) / behind.at
    bend = (right - left) / (ahead.at - behind.at)
    if bend == 0:
        return 0.0, 0.0
    at = (ahead.at - right / bend) / 2
    return at, bend * at * at + _MISFIT * min(ahead.rise, behind.rise)
