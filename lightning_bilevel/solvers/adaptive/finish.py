"""TMG without noise: a descent of f through feasible points, to full precision."""

import math
from dataclasses import dataclass, field

import torch
from torch import Tensor

from lightning_bilevel.derivatives import Oracle, OutOfBudget, Pair
from lightning_bilevel.implicit import leave_saddle, solve_lower
from lightning_bilevel.implicit.response import PASSES
from lightning_bilevel.numerics.bfgs import DENSE_LIMIT
from lightning_bilevel.numerics.rounding import root_epsilon
from lightning_bilevel.solvers.adaptive.lagrangian import AugmentedLagrangian
from lightning_bilevel.solvers.adaptive.reduced_gradient import ReducedGradient, escape

_SOFTENED = 100
"""Beside a steep wall the proximal step is so short that rounding hides v. y is solved for again once that step has
grown by this factor."""


def is_small(oracle: Oracle) -> bool:
    """Whether solving for y at every trial of a line search is cheap."""
    return len(oracle.x) + len(oracle.y) <= DENSE_LIMIT


@dataclass
class Finish:
    """The reduced gradient method where that is cheap or there are bounds, and then, without bounds, the Lagrangian."""

    point: list[Tensor] = field(default_factory=list)
    loss: float = math.inf
    reduced: ReducedGradient = field(default_factory=ReducedGradient)
    lagrangian: AugmentedLagrangian = field(default_factory=AugmentedLagrangian)
    examined: bool = False
    """Whether the end of both descents has been found to be a minimum of f."""
    prox_step: float = math.inf
    """When y was last solved for."""

    def step(self, oracle: Oracle, selects: bool) -> tuple[Pair, str | None]:
        """The next point, and the reason to go back to FRG if there is one."""
        try:
            return self._restore(oracle) or self._descend(oracle, selects)
        except OutOfBudget:
            return oracle.origin, "stalled"

    def _restore(self, oracle: Oracle) -> tuple[Pair, str] | None:
        """Solve for y, unless it is where the last step left it. A hook may have moved it."""
        prox_step = (oracle.problem.prox_step or (math.inf,))[0]
        in_place = self.point and all(map(torch.equal, self.point, oracle.origin))
        if in_place and prox_step <= _SOFTENED * self.prox_step:
            return None
        self.prox_step, (lower, converged) = prox_step, solve_lower(oracle, oracle.origin, PASSES)
        moved, size = oracle.read((lower.point.y - oracle.y).norm(), oracle.problem.length + oracle.y.norm())
        if in_place and not (converged and moved > root_epsilon(oracle.y) * size):
            return None
        if not converged:
            return lower.point, "stalled"
        if below := leave_saddle(oracle, lower):
            return below, "negative_curvature"
        self.point, (self.loss,) = list(lower.point), oracle.read(oracle.upper_value(lower.point))
        self.reduced, self.lagrangian, self.examined = ReducedGradient(), AugmentedLagrangian(), False
        return None

    def _descend(self, oracle: Oracle, selects: bool) -> tuple[Pair, str | None]:
        here, bounded, found = Pair(*self.point), bool(oracle.problem.region), None
        if (bounded or is_small(oracle)) and not self.reduced.done:
            found = self.reduced.step(oracle, here, self.loss, selects)
        elif not (bounded or self.lagrangian.done):
            found = self.lagrangian.step(oracle, here, self.loss, selects)
        elif self.reduced.lost:
            return here, "stalled"
        elif not self.examined:
            found, self.examined = escape(oracle, here, self.loss, selects), True
            if found:
                self.reduced, self.lagrangian, self.examined = ReducedGradient(), AugmentedLagrangian(), False
        if found:
            self.point, self.loss = list(found.lower.point), found.loss
        return Pair(*self.point), None
