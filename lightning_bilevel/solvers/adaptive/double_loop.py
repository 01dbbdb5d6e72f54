"""The rule for a few hyperparameters: y trains under a fixed x for a round, and then x takes one step of Rprop."""

import math
from dataclasses import dataclass, field

import torch
from torch import Tensor

from lightning_bilevel.derivatives import Oracle
from lightning_bilevel.implicit import Scale
from lightning_bilevel.numerics.rprop import Rprop
from lightning_bilevel.numerics.statistics import Mean
from lightning_bilevel.solvers.adaptive.loop import Loop, worth_of_weakening
from lightning_bilevel.solvers.adaptive.watchdog import Watchdog

_WAIT = 0.035
"""After a step of x, y trains alone for this fraction of the run. λ then joins it for one window."""
_LAST_STEP = 0.8
"""The fraction of the run after which x stays, so that f has judged it and y is trained for it."""
_LONGEST, _LONGEST_WEAK = 1.6, 2.5
"""In units, for an entry whose effect grows with it: a step is at most 1.6 (1 - t), with t the fraction of the run
that is done, since a late overshoot cannot be undone. An x too weak to matter may take up to 2.5."""
_FAR = 5.0
"""An x that is to grow skips all but the last so many units up to where it matters."""
_WORTHWHILE, _FULL_WINDOW = 0.03, 20
"""The predicted decrease of f per unit that is worth a whole step towards a weaker x, as a fraction of f's scale.
In a window of under 20 steps it is less, since λ does not get as far."""
_OVERFITTED = 0.03
"""y is overfitting once f is above its least by this fraction of its scale."""


@dataclass
class DoubleLoop(Loop):
    rprop: Rprop = field(default_factory=Rprop)
    moved_at: int = 0
    wants_hypergradient: bool = True
    mean: Tensor | None = None
    """The mean of the hypergradients in this window, per unit."""
    least: float = math.inf
    """The lowest f of any window."""

    def step(
        self, oracle: Oracle, gradient: Tensor | None, level: Mean | None, watchdog: Watchdog, scale: Scale
    ) -> Tensor | None:
        if gradient is not None:  # Later ones count for more, since λ is still converging.
            weight = 2 / ((level or watchdog.window).count + 1)
            self.mean = gradient if self.mean is None else self.mean.lerp(gradient, weight)
        if level is None:
            return None
        self.least = min(self.least, level.value, watchdog.level.value)
        if self.mean is None:
            waited = oracle.clock - self.moved_at >= _WAIT * oracle.run_length
            self.wants_hypergradient = waited and oracle.fraction_done < _LAST_STEP
            return None
        watchdog.keep(oracle, level, scale)
        gradient = self._counter_overfitting(self.mean, level, watchdog.loss_scale, scale)
        longest = _LONGEST * (1 - oracle.fraction_done)
        longest = max(longest, min(_LONGEST_WEAK, scale.units_to_matter))
        step = self.rprop.step(gradient, torch.where(scale.growth == 0, math.inf, longest), grow=1.2)
        step = torch.where(step * scale.growth > 0, step + max(scale.units_to_matter - _FAR, 0) * scale.growth, step)
        self._begin_round(oracle)
        weakens = step * scale.growth <= 0
        worthwhile = _WORTHWHILE * min(level.count / _FULL_WINDOW, 1.0) * watchdog.loss_scale
        worth = worth_of_weakening(gradient, weakens, worthwhile)
        return torch.where(weakens, step.clamp(-worth, worth), step)

    def reject(self, oracle: Oracle) -> None:
        self.rprop.reject()
        self._begin_round(oracle)

    def _counter_overfitting(self, gradient: Tensor, level: Mean, size: float, scale: Scale) -> Tensor:
        """If f is rising under an x too weak to matter, only a stronger one can help."""
        overfitting = level.value > self.least + _OVERFITTED * size + 2 * level.error
        return -scale.growth.expand_as(gradient) if overfitting and scale.is_weak else gradient

    def _begin_round(self, oracle: Oracle) -> None:
        self.moved_at, self.wants_hypergradient, self.mean = oracle.clock, False, None
