"""A stay in TMG on a problem without noise: how it begins, how it is checked, and when it must end."""

import math
from dataclasses import dataclass, field

import torch
from torch import Tensor
from torch.linalg import vector_norm

from lightning_bilevel.derivatives import Oracle, Pair
from lightning_bilevel.solvers.adaptive.lagrangian import Lagrangian
from lightning_bilevel.solvers.adaptive.restoration import jacobian_norm, restore

_SLACK = 0.1
"""ρ starts where f's pull displaces z by this share of the problem's length, and the funnel is as wide."""
_NUDGE = 0.01
"""The share of that length in the first step."""
_FIRST_CHECK, _CHECK_EVERY = 4, 50
_SETBACK = 0.01
"""The restored f may rise by this share of its size and of its fall in this stay."""
_SETBACKS, _TIGHTENING = 3, 30.0
"""After a setback ρ rises by this factor, and after so many the stay ends."""
_PATIENCE = 150
"""So many steps with no lower restored f end the search."""
_CRAWL, _FAR = 200, 0.05
"""It crawls if, after so many steps, one check still brings this share of all that f has fallen."""
_DOUBT = 60
"""FRG takes over after so many steps in which y cannot be restored, or twice as many after a setback."""


class Leave(Exception):
    """TMG cannot go on. FRG takes over from `point`."""

    def __init__(self, reason: str, point: Pair) -> None:
        self.reason = reason
        self.point = point


@dataclass
class ExactPhase:
    """Runs a `Lagrangian`, whose points are slightly infeasible, and believes only what a restored y confirms.

    Where H is nearly singular a tiny v buys a large fall of f, and the Lagrangian alone would follow that to a
    worthless x.
    """

    lagrangian: Lagrangian = field(default_factory=Lagrangian)
    first_multiplier: Tensor | None = None
    hurry: bool = False
    count: int = 0
    next_check: int = 0
    rounding: float = 0.0
    best: list[Tensor] = field(default_factory=list)
    """The restored x and y with the lowest f."""
    best_loss: float = math.inf
    first_loss: float = math.inf
    improved_at: int = 0
    confirmed_at: int = 0
    setbacks: int = 0
    deadline: float = math.inf
    """The count at which FRG takes over, unless the search has ended."""
    expected: Tensor | None = None
    """The point that the last step returned."""
    figures: list[float] = field(default_factory=list)
    """f, ‖v‖ and ‖z‖ there."""

    @property
    def active(self) -> bool:
        return bool(self.best)

    @property
    def multiplier(self) -> Tensor | None:
        return self.lagrangian.multiplier

    def begin(self, oracle: Oracle, multiplier: Tensor, peak_slope: float, hurry: bool) -> None:
        """With `hurry`, FRG has a quick way of its own, and takes over if the Lagrangian crawls."""
        self.hurry = hurry
        d = oracle.upper()
        lower = oracle.lower(products=True, precise=True)
        jacobian, pull = jacobian_norm(oracle, lower) or 1.0, oracle.product(lower, multiplier)
        gradient, residual, slope, size = oracle.read(
            Pair(d.x, d.y).norm(), Pair(d.x + pull.x, d.y + pull.y).norm(), vector_norm(lower.y), oracle.origin.norm()
        )
        # The length over which the problem changes: as far as y had to travel, within reason.
        length = min(max(peak_slope / jacobian, _NUDGE * max(size, 1.0)), max(size, 1.0))
        penalty = (gradient or 1.0) / (_SLACK * length * jacobian * jacobian)
        self.best, self.first_multiplier = list(oracle.origin), multiplier * (residual < gradient)
        most, funnel = penalty / torch.finfo(multiplier.dtype).eps, max(2 * slope, _SLACK * length * jacobian)
        self.lagrangian = Lagrangian(self.first_multiplier, penalty, most, funnel, stride=_NUDGE * length)

    def step(self, oracle: Oracle) -> Pair:
        """The next point.

        Raises:
            Leave: At negative curvature, and when the restored f rises or no longer falls.
        """
        if self.expected is not None and not torch.equal(self.expected, oracle.origin.joined()):
            self.lagrangian.wake()  # Something else, such as a projection, moved the parameters.
            self.best, self.best_loss, self.improved_at = list(oracle.origin), math.inf, self.count
        if self.lagrangian.resting:
            return oracle.origin
        if self.count == 0:
            self._check(oracle, oracle.origin)
        there = self.lagrangian.step(oracle, self.rounding)
        self.count += 1
        point, self.figures = there.point, [there.loss, there.feasibility, *oracle.read(there.point.norm())]
        final = self.lagrangian.resting or oracle.clock + 1 == oracle.horizon
        if final or self.count >= self.next_check:
            point = self._review(oracle, point, final)
        self.expected = point.joined()
        return point

    def _review(self, oracle: Oracle, point: Pair, final: bool) -> Pair:
        before = self.best_loss
        restored, loss = self._check(oracle, point)
        if math.inf > loss > self.best_loss + _SETBACK * (abs(self.best_loss) + self.first_loss - self.best_loss):
            return self._tighten()
        if final and loss < math.inf:
            return restored
        crawls = self.hurry and self.count > _CRAWL and before - loss > _FAR * (self.first_loss - loss) > 0
        if final or crawls or self.count > min(self.confirmed_at + _DOUBT, self.deadline):
            raise Leave("stalled", Pair(*self.best))
        if loss < math.inf and self.count > self.improved_at + _PATIENCE:
            self.lagrangian.rest()
            return Pair(*self.best)
        return point

    def _check(self, oracle: Oracle, point: Pair) -> tuple[Pair, float]:
        self.next_check = self.count + min(max(self.count, _FIRST_CHECK), _CHECK_EVERY)
        point, loss, self.rounding, escape = restore(oracle, point)
        if escape is not None:  # Where FRG led to it, y may sit exactly on the saddle.
            raise Leave("negative_curvature", Pair(*self.best) if self.count else escape)
        self.confirmed_at = self.count if loss < math.inf else self.confirmed_at
        if loss < self.best_loss:
            if self.best_loss - loss > torch.finfo(point.y.dtype).eps ** 0.5 * abs(loss):
                self.improved_at = self.count
            self.first_loss = loss if self.best_loss == math.inf else self.first_loss
            self.best, self.best_loss = list(point), loss
        return point, loss

    def _tighten(self) -> Pair:
        self.setbacks, self.deadline = self.setbacks + 1, min(self.deadline, self.count + 2 * _DOUBT)
        if self.setbacks > _SETBACKS:
            raise Leave("infeasible", Pair(*self.best))
        old = self.lagrangian
        penalty, funnel = _TIGHTENING * old.penalty, old.funnel / _TIGHTENING**0.5
        self.lagrangian = Lagrangian(self.first_multiplier, penalty, old.max_penalty, funnel, stride=old.stride)
        return Pair(*self.best)
