"""TMG for a problem without noise: quasi-Newton steps on an augmented Lagrangian."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import vector_norm

from lightning_bilevel.derivatives import NonFinite, Oracle, Pair
from lightning_bilevel.solvers.adaptive.bfgs import InverseHessian

_TRIALS = 25
_RELIEFS = 6


class Trial(NamedTuple):
    """Φ and its gradient at one point."""

    point: Pair
    merit: float
    magnitude: float
    """The size of Φ's terms, which sets its rounding error."""
    gradient: Tensor
    gradient_norm: float
    feasibility: float
    v: Tensor
    marks: list[float]


@dataclass
class Lagrangian:
    """Minimises Φ = f + ⟨λ, v⟩ + ½ρ‖v‖², whose gradient e + ρu costs one product.

    A line search accepts a point only once both losses are finite there and Φ has fallen, so walls and
    domains need no special care. Whenever Φ is nearly minimal, λ ← λ + ρv, and ρ rises if v is slow to fall.
    """

    multiplier: Tensor | None = None
    penalty: float = 0.0
    min_penalty: float = 0.0
    max_penalty: float = 0.0
    funnel: float = 0.0
    """No step may raise ‖v‖ beyond this, since Φ may be unbounded far from the feasible set."""
    inverse: InverseHessian = field(default_factory=InverseHessian)
    stride: float = 0.0
    """The length of the last step. The next is at most a few times longer."""
    target: float = math.inf
    """The ‖∇Φ‖ at which λ is updated: a share of what it was after the last update."""
    round_steps: int = 0
    round_merits: list[float] = field(default_factory=list)
    round_feasibility: float = math.inf
    idle_rounds: int = 0
    rounding: float = 0.0
    """The ‖v‖ that the rounding of z alone can cause."""
    reliefs: int = 0

    @property
    def resting(self) -> bool:
        """Whether nothing is left to gain at this precision."""
        return self.idle_rounds >= 3

    def evaluate(self, oracle: Oracle, point: Pair) -> Trial:
        assert self.multiplier is not None
        d = oracle.upper(point)
        lower = oracle.lower(point, products=True, precise=True)
        v = lower.y
        pull = oracle.product(lower, self.multiplier.add(v, alpha=self.penalty))
        gradient = torch.cat([d.x + pull.x, d.y + pull.y])
        f, g, coupling, norm, gradient_norm = oracle.read(
            d.value, lower.value, self.multiplier @ v, vector_norm(v), vector_norm(gradient)
        )
        terms = (f, coupling, self.penalty * norm * norm / 2)
        return Trial(point, sum(terms), sum(map(abs, terms)), gradient, gradient_norm, norm, v, [f, g])

    def step(self, oracle: Oracle, here: Trial) -> Trial:
        """One line search from `here`, and an update of λ if that ends the round."""
        if self.target == math.inf:
            self.target = 0.03 * here.gradient_norm
        there = self._search(oracle, here)
        if there is None and not self.inverse.empty:
            self.inverse.clear()
            there = self._search(oracle, here)
        self.round_steps += 1
        if there is None:
            self._end_round(here, stuck=True)
            return here
        if there.feasibility > 0.5 * self.funnel and there.feasibility > here.feasibility:
            self._raise_penalty(2.0)
            self.round_merits = []
            return there
        self.round_merits = [*(self.round_merits or [here.merit])[:1], *self.round_merits[1:][-20:], there.merit]
        first, *recent = self.round_merits
        # At a kink ‖∇Φ‖ stays large, so a round also ends when Φ has all but stopped falling.
        flat = len(recent) > 20 and recent[0] - recent[-1] <= 1e-4 * (first - recent[-1])
        if there.gradient_norm <= self.target or flat or self.round_steps >= 200:
            self._end_round(there, stuck=flat)
        return there

    def _end_round(self, at: Trial, stuck: bool) -> None:
        assert self.multiplier is not None
        solved = stuck or at.gradient_norm <= self.target
        improved = at.feasibility < 0.9 * self.round_feasibility
        self.idle_rounds = self.idle_rounds + 1 if stuck and not improved else 0
        self.multiplier = self.multiplier.add(at.v, alpha=self.penalty)
        if at.feasibility > self.rounding:
            if solved and at.feasibility > 0.25 * self.round_feasibility:
                self._raise_penalty(4.0)
        elif stuck and self.reliefs < _RELIEFS:
            # v is all rounding error, and ρ times that may be what hides the way down.
            self.penalty, self.reliefs, self.idle_rounds = self.penalty / 10, self.reliefs + 1, 0
            self.inverse.clear()
        self.target = math.inf
        self.round_steps, self.round_merits, self.round_feasibility = 0, [], at.feasibility

    def rescale(self, shrinkage: float, feasibility: float) -> None:
        """Follow a ‖J‖ that has become `shrinkage` times smaller, as it does on the way down a wall."""
        if self.max_penalty * shrinkage**2 < 1e30:
            self.min_penalty *= shrinkage**2
            self.max_penalty *= shrinkage**2
            self.penalty = max(self.penalty, self.min_penalty)
            self.funnel = max(self.funnel / shrinkage, min(self.funnel, 2 * feasibility))
            self.round_merits, self.target, self.idle_rounds = [], math.inf, 0

    def _raise_penalty(self, factor: float) -> None:
        self.penalty = min(factor * self.penalty, self.max_penalty)

    def _search(self, oracle: Oracle, here: Trial) -> Trial | None:
        """A point that meets the weak Wolfe conditions, by bisection, which also works at kinks."""
        if not 1e-30 < here.gradient_norm < math.inf:
            return None
        origin = here.point.joined()
        steepest = self.inverse.empty
        direction = (
            here.gradient * (-self.stride / here.gradient_norm) if steepest else -self.inverse.times(here.gradient)
        )
        slope, length, size = oracle.read(here.gradient @ direction, vector_norm(direction), vector_norm(origin))
        if not (slope < 0 and 0 < length < math.inf):
            return None
        epsilon = torch.finfo(origin.dtype).eps
        longest = max(4 * self.stride / length, 1e-3 * size / length)
        low, high, t = 0.0, math.inf, min(1.0, longest)
        best: Trial | None = None
        for _ in range(_TRIALS):
            if t * length <= 2 * epsilon * size + 1e-30:
                break
            trial, new_slope = self._try(oracle, here, origin + t * direction, direction)
            # Within Φ's rounding error only the slope can tell that a step went down.
            level = trial is not None and trial.merit <= here.merit + 8 * epsilon * here.magnitude
            if trial is None or not (
                trial.merit < here.merit + 1e-4 * t * slope
                or (level and new_slope < -0.8 * slope and trial.gradient_norm < here.gradient_norm)
            ):
                high = t
            else:
                best, low = trial, t
                if new_slope >= 0.9 * slope or t >= longest:
                    break
            t = min(2 * t, longest) if high == math.inf else (low + high) / 2 if low else high / 3
        if best is not None:
            move, change = best.point.joined() - origin, best.gradient - here.gradient
            inner, moved, changed = oracle.read(move @ change, vector_norm(move), vector_norm(change))
            self.stride = max(moved, self.stride / 2)
            if inner > max(epsilon * moved * changed, 1e-30) and changed > 1e-15 * here.gradient_norm:
                self.inverse.update(move, change, inner, changed)
        return best

    def _try(self, oracle: Oracle, here: Trial, z: Tensor, direction: Tensor) -> tuple[Trial | None, float]:
        try:
            trial = self.evaluate(oracle, here.point.like(z))
        except NonFinite:
            return None, math.nan
        if trial.feasibility > max(self.funnel, here.feasibility):
            return None, math.nan
        return trial, oracle.read(trial.gradient @ direction)[0]
