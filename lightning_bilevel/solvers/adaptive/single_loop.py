"""The rule for a large x under noise or over a nonconvex g: a short step of Adam beside each of y's."""

from dataclasses import dataclass, field

from torch import Tensor

from lightning_bilevel.derivatives import Oracle
from lightning_bilevel.implicit import Scale
from lightning_bilevel.numerics.adam import Adam
from lightning_bilevel.numerics.statistics import Mean
from lightning_bilevel.solvers.adaptive.loop import Loop, worth_of_weakening
from lightning_bilevel.solvers.adaptive.watchdog import Watchdog

_RATE, _BETAS = 0.075, (0.9, 0.99)
"""Adam's, in units of x."""
_RAMP = 5
"""Steps over which the rate builds up."""
_SLOWING, _STOPPING = 10, 0.4
"""With t the fraction done, the rate falls as (1 + 10 t)^-0.6, since f may have kinks, and to 0 over the last 40%."""
_WORTHWHILE = 0.3
"""As in the double loop, but summed over far more entries."""
_REJECTED = 1 / 3
"""The factor on the steps after the watchdog has taken some back."""


@dataclass
class SingleLoop(Loop):
    """Adam on the tracked hypergradient."""

    adam: Adam = field(default_factory=Adam)
    caution: float = 1.0
    """The fraction of their full length that the steps have."""
    paused: bool = False
    """After a rejection x waits for one window, which shows what f does without it."""
    wants_hypergradient = True
    has_rounds = False

    def step(
        self, oracle: Oracle, gradient: Tensor | None, level: Mean | None, watchdog: Watchdog, scale: Scale
    ) -> Tensor | None:
        if level:
            watchdog.keep(oracle, level, scale)
            self.paused = False
        if self.paused or gradient is None:
            return None
        weakens = (step := self.descend(oracle, gradient)) * scale.growth < 0
        worth = worth_of_weakening(gradient, weakens, _WORTHWHILE * watchdog.loss_scale)
        return step.where(~weakens, step * worth.clamp_max(1.0))

    def descend(self, oracle: Oracle, gradient: Tensor) -> Tensor:
        self.adam = self.adam.copy()  # The step may still fail.
        direction, done = self.adam.direction(gradient, oracle.read(gradient.norm())[0], _BETAS), oracle.fraction_done
        schedule = min(1.0, self.adam.count / _RAMP) * (1 + _SLOWING * done) ** -0.6
        return direction.mul_(-_RATE * self.caution * schedule * min(1.0, (1 - done) / _STOPPING) ** 2)

    def reject(self, oracle: Oracle) -> None:
        self.adam, self.caution, self.paused = Adam(), _REJECTED * self.caution, True
