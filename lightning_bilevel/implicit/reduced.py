"""Projected BFGS on f as a function of x, with y at a minimum of g at every trial."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

from torch import Tensor

from lightning_bilevel.derivatives import OUTSIDE_DOMAIN, LowerGradient, Oracle, Pair
from lightning_bilevel.implicit.hypergradients import hypergradient
from lightning_bilevel.implicit.response import Response
from lightning_bilevel.numerics.bfgs import Bfgs, Trial
from lightning_bilevel.numerics.rounding import root_epsilon, rounding

Respond = Callable[[Pair, float], Response]
"""`respond` for one oracle: it takes a start and a bar for f."""

_ITERATIONS = 200
"""The budget for λ."""
_FIRST_STRIDE = 0.02
"""The length of the first step, as a fraction of 1 + ‖x‖."""
_FINEST = 1e-3
"""The shortest step, as a fraction of a first one that was given."""
_FAILURES = 4
"""A line search gives up after this many trials at which y was not found, since each costs the whole budget."""


@dataclass
class ReducedDescent:
    """With `selects`, y also descends f in the directions that g leaves free. That trains y on f."""

    bfgs: Bfgs = field(default_factory=Bfgs)
    gradient: Tensor | None = None
    multiplier: Tensor | None = None
    lost: bool = False
    """Whether the last line search ended because y could not be found even after its shortest step."""

    def line_search(
        self, oracle: Oracle, here: Pair, loss: float, respond: Respond, selects: bool, stride: float | None = None
    ) -> Response | None:
        """A point with a lower f, if there is one. `stride` is the length of the first step, where that is known."""
        geometry, lower = oracle.geometry, oracle.lower(here, products=self.gradient is None, precise=True)
        (size,) = oracle.read(1 + here.x.norm())
        if self.gradient is None:
            self.bfgs = Bfgs(stride or _FIRST_STRIDE * size)
            self.gradient, self.multiplier = _gradient(oracle, lower, selects)
        solved: list[bool] = []

        def evaluate(move: Tensor) -> Trial[tuple[Response, Tensor, Tensor]] | None:
            if solved.count(False) >= _FAILURES:
                return None
            step = here.like(move)
            try:
                found = respond(Pair(geometry.project(here.x + step.x), geometry.advance(lower, step.y)), loss)
                solved.append(found.loss < math.inf)
                if not found.loss < loss:
                    return None
                gradient, multiplier = _gradient(oracle, found.lower, selects)
            except OUTSIDE_DOMAIN:
                return None
            made = Pair(found.lower.point.x - here.x, step.y).joined()
            free = _tangent(oracle, found.lower.point, gradient, noise)(gradient)
            return Trial(found.loss - loss, free, made, (found, gradient, multiplier))

        shortest = _FINEST * stride if stride else root_epsilon(here.x) ** 1.5 * size
        noise = rounding(here.x) * abs(loss)
        best = self.bfgs.step(evaluate, self.gradient, shortest, noise, _tangent(oracle, here, self.gradient, noise))
        self.lost = best is None and solved[-1:] == [False]
        if best is None:
            return None
        found, self.gradient, self.multiplier = best
        return found


def _gradient(oracle: Oracle, lower: LowerGradient, selects: bool) -> tuple[Tensor, Tensor]:
    """The hypergradient joined to ∇_y f projected onto the null space of H, and λ."""
    d = oracle.upper(lower.point)
    found = hypergradient(oracle, lower, d, _ITERATIONS)
    singular = selects and found.converged and bool(found.y.norm() > root_epsilon(d.y) * d.y.norm())
    return Pair(found.x, found.y * singular).joined(), found.multiplier


def _tangent(oracle: Oracle, point: Pair, gradient: Tensor, noise: float) -> Callable[[Tensor], Tensor]:
    """An entry also rests if going as far again would gain nothing. A logarithm would run on until it overflows."""
    x, in_x = point.x, point.like(gradient).x
    along, free = oracle.geometry.tangent(x, in_x), (x.abs() <= 1) | ((in_x * x).abs() > noise)
    return lambda vector: Pair(free * along(point.like(vector).x), point.like(vector).y).joined()
