"""The safeguard: f judges the moves of x, and the run can go back to a point that it kept."""

import math
from dataclasses import dataclass, field

import torch
from torch import Tensor

from lightning_bilevel.derivatives import Oracle, Pair
from lightning_bilevel.implicit import Scale
from lightning_bilevel.numerics.statistics import Mean
from lightning_bilevel.solvers.base import Diverged

_WINDOWS, _SHORTEST = 50, 8
"""f is averaged over about this many windows a run, of at least this many steps."""
_RISE = 0.15
"""A rise of f by this fraction of its size, beyond two standard errors, rejects the moves since the kept point."""
_NOTICEABLE = 0.02
"""A move of x under this many units cannot have caused such a rise."""
_DEEPEST_FALL = 3.0
"""An untrained y can have any f, as on unscaled inputs, so a longer fall says nothing of the problem."""
_EXPLOSION = 1e9
"""The run has exploded once 1 + ‖z‖ has grown by this factor."""


@dataclass
class Watchdog:
    """A non-monotone safeguard (Chamberlain, Powell, Lemaréchal and Pedersen, 1982).

    A stored point is x, y and the running statistics that belong to that y.
    """

    start: list[Tensor] = field(default_factory=list)
    first_loss: float = 0.0
    first_size: float = 0.0
    lower_unit: float = 0.0
    """|g / f| at the start, or zero if that is unknown."""
    kept: list[Tensor] = field(default_factory=list)
    level: Mean = field(default_factory=Mean)
    """f in the window before the kept point."""
    window: Mean = field(default_factory=Mean)
    returns: int = 0

    @property
    def loss_scale(self) -> float:
        """What a change of f is measured against: its fall so far, within one to three times its size."""
        size = abs(self.level.value)
        return min(max(abs(self.first_loss - self.level.value), size), _DEEPEST_FALL * size)

    @property
    def lower_scale(self) -> float:
        """The same in the units of g, which an overfitting y drives to zero."""
        return self.loss_scale * self.lower_unit or math.inf

    def observe(self, oracle: Oracle, loss: float, lower_loss: float) -> Mean | None:
        """Take in this step's f and g. At the end of a window it returns the window's mean."""
        if not self.start:
            self.start, self.first_loss = [*oracle.origin, *oracle.statistics()], loss
            self.lower_unit = abs(lower_loss / loss) if loss else 0.0
            (self.first_size,) = oracle.read(1 + oracle.origin.norm())
        self.window.add(loss)
        if self.window.count < max(_SHORTEST, oracle.run_length // _WINDOWS):
            return None
        level, self.window = self.window, Mean()
        return level

    def keep(self, oracle: Oracle, level: Mean, scale: Scale, point: Pair | None = None) -> None:
        """Keep this point unless x may have made it worse, so that small rises add up to a rejection."""
        if not self.kept or level.value < self.level.value or not self._suspects(oracle, level, scale):
            self.kept, self.level = [*(point or oracle.origin), *oracle.statistics()], level

    def x_has_moved(self, oracle: Oracle) -> bool:
        """Since the kept point."""
        return not torch.equal(oracle.x, (self.kept or self.start)[0])

    def rejects(self, oracle: Oracle, level: Mean, scale: Scale) -> bool:
        has_risen = bool(self.kept) and level.exceeds(self.level, _RISE * abs(self.level.value))
        return has_risen and self._suspects(oracle, level, scale)

    def has_exploded(self, size: float) -> bool:
        return size > _EXPLOSION * self.first_size > 0

    def divergence(self, size: float) -> Diverged:
        """It leaves the module at the kept point, or at the start if f was lower there."""
        x, y, *_ = self.kept if self.kept and self.level.value <= self.first_loss else self.start
        return Diverged(f"the norm of the parameters has reached {size:.3g}", Pair(x, y))

    def go_back(self, oracle: Oracle) -> Pair:
        """To the kept point, or to the start if there is none."""
        self.window, self.returns = Mean(), self.returns + bool(self.kept)
        x, y, *statistics = self.kept or self.start
        oracle.restore_statistics(statistics)
        return Pair(x, y)

    def _suspects(self, oracle: Oracle, level: Mean, scale: Scale) -> bool:
        """Otherwise a rise of f is y's own doing: x has hardly acted, or y overfits although x has grown stronger."""
        if scale.provisional:
            return self.x_has_moved(oracle)
        x, y, *_ = self.kept
        if scale.is_weak or not (move := scale.between(x, oracle.x)).abs().max() > _NOTICEABLE:
            return False
        if not (scale.growth.all() and (move * scale.growth).sum() > 0):
            return True
        then, now = Pair(x, y), Pair(x, oracle.y)
        in_g, in_f = oracle.read(*(loss(now) - loss(then) for loss in (oracle.lower_value, oracle.upper_value)))
        return in_g >= 0 or in_f < (level.value - self.level.value) / 4
