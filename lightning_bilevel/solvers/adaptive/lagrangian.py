"""The method of multipliers, with quasi-Newton steps."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import vector_norm

from lightning_bilevel.derivatives import NonFinite, Oracle, Pair
from lightning_bilevel.numerics.bfgs import InverseHessian
from lightning_bilevel.numerics.line_search import weak_wolfe

_INNER_TOLERANCE = 0.03
"""A round ends when ‖∇Φ‖ is this share of what it was at its start,"""
_FLAT_STEPS, _FLAT, _ROUND_STEPS = 20, 1e-4, 200
"""or, as at a kink, when so many steps bring this share of its fall, or after so many steps."""
_RAISE = 4.0
"""ρ rises by this factor after a round that did not divide ‖v‖ by it."""
_AT_WALL = 0.99
"""The share of the funnel at which a step has been cut short by it."""
_IDLE_ROUNDS, _IMPROVED = 3, 0.9
"""It rests after so many stuck rounds in which ‖v‖ kept more than this share."""
_RELIEFS, _RELIEF = 6, 10.0
"""How often, and by what factor, ρ may fall again."""
_STRIDE, _LEAST_STRIDE = 4.0, 1e-3
"""A step is at most this many times the last one, or this share of ‖z‖."""
ROUNDINGS = 8
"""The error of a sum or a product, in units of the machine's ε."""
_TINY = 1e-30


class Trial(NamedTuple):
    """Φ and its gradient at one point."""

    point: Pair
    loss: float
    merit: float
    magnitude: float
    """The size of Φ's terms, which sets its rounding error."""
    gradient: Tensor
    gradient_norm: float
    feasibility: float
    v: Tensor


@dataclass
class Lagrangian:
    """Minimises Φ = f + ⟨λ, v⟩ + ½ρ‖v‖², whose gradient e + ρu costs one product.

    A line search accepts a point only once both losses are finite there and Φ has fallen, so walls and
    domains need no special care. Whenever Φ is nearly minimal, λ ← λ + ρv, and ρ rises if v is slow to fall.
    """

    multiplier: Tensor | None = None
    penalty: float = 0.0
    max_penalty: float = 0.0
    funnel: float = 0.0
    """No step may raise ‖v‖ beyond this, since Φ may be unbounded far from the feasible set."""
    inverse: InverseHessian = field(default_factory=InverseHessian)
    stride: float = 0.0
    """The length of the last step."""
    target: float = 0.0
    """The ‖∇Φ‖ that ends this round."""
    merits: list[float] = field(default_factory=list)
    """Φ after each of its steps."""
    feasibility: float = math.inf
    """‖v‖ after the round before."""
    idle_rounds: int = 0
    reliefs: int = 0

    @property
    def resting(self) -> bool:
        """Whether nothing is left to gain at this precision."""
        return self.idle_rounds >= _IDLE_ROUNDS

    def rest(self) -> None:
        self.idle_rounds = _IDLE_ROUNDS

    def wake(self) -> None:
        self.idle_rounds, self.merits = 0, []

    def step(self, oracle: Oracle, rounding: float) -> Trial:
        """One line search, and an update of λ if that ends the round. A ‖v‖ below `rounding` is zero."""
        here = self._evaluate(oracle, oracle.origin)
        if not self.merits:
            self.target, self.merits = _INNER_TOLERANCE * here.gradient_norm, [here.merit]
        there = self._search(oracle, here)
        if there is None and not self.inverse.empty:
            self.inverse = InverseHessian()
            there = self._search(oracle, here)
        if there is None:
            self._end_round(here, rounding, stuck=True)
            return here
        if there.feasibility > max(self.funnel / 2, here.feasibility):
            self.penalty, self.merits = min(2 * self.penalty, self.max_penalty), []
            if there.feasibility > _AT_WALL * self.funnel:  # The curvature so far would keep leading into it.
                self.inverse = InverseHessian()
            return there
        merits = self.merits = [*self.merits, there.merit]
        flat = len(merits) > _FLAT_STEPS and merits[-_FLAT_STEPS] - merits[-1] <= _FLAT * (merits[0] - merits[-1])
        if there.gradient_norm <= self.target or flat or len(merits) > _ROUND_STEPS:
            self._end_round(there, rounding, stuck=flat)
        return there

    def _evaluate(self, oracle: Oracle, point: Pair) -> Trial:
        assert self.multiplier is not None
        d = oracle.upper(point)
        lower = oracle.lower(point, products=True, precise=True)
        v = lower.y
        pull = oracle.product(lower, self.multiplier.add(v, alpha=self.penalty))
        gradient = torch.cat([d.x + pull.x, d.y + pull.y])
        f, coupling, norm, slope = oracle.read(d.value, self.multiplier @ v, vector_norm(v), vector_norm(gradient))
        terms = (f, coupling, self.penalty * norm * norm / 2)
        return Trial(point, f, sum(terms), sum(map(abs, terms)), gradient, slope, norm, v)

    def _end_round(self, at: Trial, rounding: float, stuck: bool) -> None:
        assert self.multiplier is not None
        self.idle_rounds = self.idle_rounds + 1 if stuck and at.feasibility >= _IMPROVED * self.feasibility else 0
        self.multiplier = self.multiplier.add(at.v, alpha=self.penalty)
        if at.feasibility > rounding:
            if (stuck or at.gradient_norm <= self.target) and at.feasibility > self.feasibility / _RAISE:
                self.penalty = min(_RAISE * self.penalty, self.max_penalty)
        elif stuck and self.reliefs < _RELIEFS:
            # v is all rounding error, and ρ times that may be what hides the way down.
            self.penalty, self.reliefs, self.idle_rounds = self.penalty / _RELIEF, self.reliefs + 1, 0
            self.inverse = InverseHessian()
        self.merits, self.feasibility = [], at.feasibility

    def _search(self, oracle: Oracle, here: Trial) -> Trial | None:
        if not _TINY < here.gradient_norm < math.inf:
            return None
        origin, epsilon = here.point.joined(), torch.finfo(here.v.dtype).eps
        steepest = self.inverse.empty
        direction = (
            here.gradient * (-self.stride / here.gradient_norm) if steepest else -self.inverse.times(here.gradient)
        )
        slope, length, size = oracle.read(here.gradient @ direction, vector_norm(direction), vector_norm(origin))
        if not (slope < 0 and 0 < length < math.inf):
            return None

        def trial(share: float) -> tuple[float, float, Trial] | None:
            try:
                there = self._evaluate(oracle, here.point.like(origin + share * direction))
            except NonFinite:
                return None
            level = there.merit >= here.merit and there.gradient_norm >= here.gradient_norm
            if level or there.feasibility > max(self.funnel, here.feasibility):
                return None
            return there.merit - here.merit, oracle.read(there.gradient @ direction)[0], there

        shortest, longest = (
            (2 * epsilon * size + _TINY) / length,
            max(_STRIDE * self.stride, _LEAST_STRIDE * size) / length,
        )
        best = weak_wolfe(trial, slope, shortest, longest, ROUNDINGS * epsilon * here.magnitude)
        if best is not None:
            move, change = best.point.joined() - origin, best.gradient - here.gradient
            inner, moved, changed = oracle.read(move @ change, vector_norm(move), vector_norm(change))
            self.stride = max(moved, self.stride / 2)
            if inner > max(epsilon * moved * changed, _TINY) and changed > _TINY**0.5 * here.gradient_norm:
                self.inverse.update(move, change, inner, changed)
        return best
