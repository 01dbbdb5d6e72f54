"""The optimistic formulation's own rule: where g has several equally low minima, f chooses among them.

A descent of g ends in the nearest basin, in which f has no say. Penalty continuation first lets f lead, and then gives
g ever more weight (Fiacco and McCormick, 1968).
"""

from contextlib import suppress

from torch import Tensor

from lightning_bilevel.derivatives import OUTSIDE_DOMAIN, Oracle, Pair
from lightning_bilevel.implicit.response import Response, respond
from lightning_bilevel.numerics.bfgs import Bfgs, Trial
from lightning_bilevel.numerics.rounding import root_epsilon, rounding

_PENALTIES, _STEPS = (0.01, 0.1, 1.0, 10.0), 10
"""The weights of g, beside an f whose gradient is as large as g's at the start, and the steps of BFGS at each."""
_NEAR = 0.1
"""Two values of y within this fraction of 1 + ‖y‖ count as one place."""


def select_minimum(oracle: Oracle) -> Pair | None:
    """A y in another basin, whose minimum has a lower f and no higher a g than the nearest one. It trains y on f.

    None if there is no such y, or if y starts beside a minimum already, as after a warm start.
    """
    with suppress(*OUTSIDE_DOMAIN):
        nearest = respond(oracle, oracle.origin)
        if not _is_near(oracle, nearest.lower.point.y, oracle.y):
            point = _continuation(oracle)
            if _is_better(oracle, respond(oracle, point), nearest):
                return point
    return None


def _is_near(oracle: Oracle, y: Tensor, other: Tensor) -> bool:
    distance, size = oracle.read((y - other).norm(), 1 + y.norm())
    return distance <= _NEAR * size


def _is_better(oracle: Oracle, found: Response, nearest: Response) -> bool:
    g, nearest_g, first_g = oracle.read(found.lower.value, nearest.lower.value, oracle.lower().value)
    as_low = g <= nearest_g + root_epsilon(oracle.y) * max(abs(nearest_g), abs(first_g))
    return as_low and found.loss < nearest.loss and not _is_near(oracle, found.lower.point.y, nearest.lower.point.y)


def _continuation(oracle: Oracle) -> Pair:
    y = oracle.y
    pull, push, size = oracle.read(oracle.upper().y.norm(), oracle.lower().y.norm(), 1 + y.norm())
    for penalty in _PENALTIES:
        y = _descend(oracle, y, penalty * pull / push, size)
    return Pair(oracle.x, y)


def _descend(oracle: Oracle, y: Tensor, weight: float, size: float) -> Tensor:
    """Projected BFGS on f + weight · g."""

    def merit(at: Tensor) -> tuple[Tensor, float, Tensor]:
        d, lower = oracle.upper(point := oracle.geometry.admit(Pair(oracle.x, at))), oracle.lower(point)
        return point.y, oracle.read(d.value + weight * lower.value)[0], d.y.add(lower.y, alpha=weight)

    def evaluate(move: Tensor) -> Trial[tuple[Tensor, float, Tensor]] | None:
        with suppress(*OUTSIDE_DOMAIN):
            there = merit(y + move)
            return Trial(there[1] - value, there[2], there[0] - y, there)
        return None

    bfgs, (y, value, gradient) = Bfgs(_NEAR * size), merit(y)
    for _ in range(_STEPS):
        if (found := bfgs.step(evaluate, gradient, root_epsilon(y) * size, rounding(y) * abs(value))) is None:
            break
        y, value, gradient = found
    return y
