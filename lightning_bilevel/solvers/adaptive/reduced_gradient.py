"""Projected BFGS on f as a function of x, with y at a minimum of g at every trial."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field

from torch import Tensor

from lightning_bilevel.derivatives import OUTSIDE_DOMAIN, LowerGradient, Oracle, Pair
from lightning_bilevel.implicit import hypergradient
from lightning_bilevel.implicit.response import Response, compass, respond
from lightning_bilevel.numerics.bfgs import Bfgs, Trial
from lightning_bilevel.numerics.rounding import root_epsilon, rounding

_ITERATIONS = 200
"""The budget for λ."""
_FIRST_STRIDE = 0.02
"""The length of the first step, as a fraction of 1 + ‖x‖."""
_PATIENCE = 10
"""A descent has ended when this many steps lower f by less than √ε |f|."""
_FAILURES = 4
"""A line search gives up after this many trials at which y was not found, since each costs the whole budget."""
_DISTANCES = (0.01, 0.03, 0.1, 0.3, 1.0, 3.0)
"""The steps of the compass search, as fractions of an entry's size."""


@dataclass
class ReducedGradient:
    """y also descends f in the directions that g leaves free.

    Under a sparse penalty f has many shallow local minima, and is flat wherever all of y is zero. So a compass search
    follows each descent.
    """

    bfgs: Bfgs = field(default_factory=Bfgs)
    gradient: Tensor | None = None
    multiplier: Tensor | None = None
    losses: list[float] = field(default_factory=list)
    """f after the latest steps of this descent."""
    done: bool = False
    lost: bool = False
    """Whether it ended because y could not be found even after the shortest step tried."""

    def step(self, oracle: Oracle, here: Pair, loss: float) -> Response | None:
        """A point with a lower f, or None once it is `done`."""
        self.losses = [*self.losses[-_PATIENCE:], loss]
        enough = root_epsilon(here.x) * abs(loss)
        descending = len(self.losses) <= _PATIENCE or self.losses[0] - loss > enough
        if descending and (found := self._line_search(oracle, here, loss)):
            return found
        found = self._compass_search(oracle, here, loss - enough)
        self.gradient, self.losses, self.done = None, [], found is None
        return found

    def _line_search(self, oracle: Oracle, here: Pair, loss: float) -> Response | None:
        geometry, lower = oracle.geometry, oracle.lower(here, products=self.gradient is None, precise=True)
        (size,) = oracle.read(here.x.norm())
        if self.gradient is None:
            self.bfgs, (self.gradient, self.multiplier) = Bfgs(_FIRST_STRIDE * (1 + size)), _gradient(oracle, lower)
        solved: list[bool] = []

        def evaluate(move: Tensor) -> Trial[tuple[Response, Tensor, Tensor]] | None:
            if solved.count(False) >= _FAILURES:
                return None
            step = here.like(move)
            with suppress(*OUTSIDE_DOMAIN):
                start = Pair(geometry.project(here.x + step.x), geometry.advance(lower, step.y))
                found = respond(oracle, start, below=loss)
                solved.append(found.loss < math.inf)
                if found.loss < loss:
                    gradient, multiplier = _gradient(oracle, found.lower)
                    made = Pair(found.lower.point.x - here.x, step.y).joined()
                    free = _tangent(oracle, found.lower.point, gradient)(gradient)
                    return Trial(found.loss - loss, free, made, (found, gradient, multiplier))
            return None

        shortest, noise = root_epsilon(here.x) ** 1.5 * (1 + size), rounding(here.x) * abs(loss)
        best = self.bfgs.step(evaluate, self.gradient, shortest, noise, _tangent(oracle, here, self.gradient))
        self.lost = best is None and solved[-1:] == [False]
        if best is None:
            return None
        found, self.gradient, self.multiplier = best
        return found

    def _compass_search(self, oracle: Oracle, here: Pair, bar: float) -> Response | None:
        best = None
        for x in compass(oracle, here.x, _DISTANCES):
            with suppress(*OUTSIDE_DOMAIN):
                if (found := respond(oracle, Pair(x, here.y), below=bar)).loss < bar:
                    best, bar = found, found.loss
        return best


def _gradient(oracle: Oracle, lower: LowerGradient) -> tuple[Tensor, Tensor]:
    """The hypergradient joined to ∇_y f projected onto the null space of H, and λ."""
    d = oracle.upper(lower.point)
    found = hypergradient(oracle, lower, d, _ITERATIONS)
    singular = found.converged and bool(found.y.norm() > root_epsilon(d.y) * d.y.norm())
    return Pair(found.x, found.y * singular).joined(), found.multiplier


def _tangent(oracle: Oracle, point: Pair, gradient: Tensor) -> Callable[[Tensor], Tensor]:
    along = oracle.geometry.tangent(point.x, point.like(gradient).x)
    return lambda vector: Pair(along(point.like(vector).x), point.like(vector).y).joined()
