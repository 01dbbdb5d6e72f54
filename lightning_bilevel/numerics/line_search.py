"""A weak Wolfe line search by bisection, which also works at kinks (Lewis and Overton, 2013)."""

import math
from collections.abc import Callable
from typing import TypeVar

T = TypeVar("T")

_DECREASE, _CURVATURE = 1e-4, 0.9
"""Wolfe's two constants, at their usual values."""
_TRIALS = 25
_BACKTRACK = 3.0


def weak_wolfe(
    trial: Callable[[float], tuple[float, float, T] | None], slope: float, shortest: float, longest: float, noise: float
) -> T | None:
    """The best step found, or None if none leads down.

    Args:
        trial: For a step length: the change of the function, its slope there, and what to return for that step.
            None rules the step out.
        slope: The slope at zero, which is negative.
        shortest: Steps below this change nothing.
        longest: No step is longer.
        noise: A change within this is rounding, and only the slope can then tell that a step went down.
    """
    low, high, length = 0.0, math.inf, min(1.0, longest)
    best = None
    for _ in range(_TRIALS):
        if length <= shortest:
            break
        change, new_slope, result = trial(length) or (math.inf, math.inf, None)
        if change < _DECREASE * length * slope or (change <= noise and abs(new_slope) < -_CURVATURE * slope):
            best, low = result, length
            if new_slope >= _CURVATURE * slope or length >= longest:
                break
        else:
            high = length
        length = min(2 * length, longest) if high == math.inf else (low + high) / 2 if low else high / _BACKTRACK
    return best
