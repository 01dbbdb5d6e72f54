"""Gradient steps on the lower loss that size themselves, and back off when they go wrong."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import vector_norm

from lightning_bilevel.derivatives import LowerGradient, NonFinite, Oracle, Pair
from lightning_bilevel.numerics.momentum import Nesterov
from lightning_bilevel.numerics.power import PowerIteration, unit
from lightning_bilevel.solvers.descent.range_test import RangeTest

_RATE = 0.8
"""The learning rate times ‖H‖. Nesterov's steps are stable up to 4/3."""
_ANNEALED, _HALF_LIFE = 0.7, 500
"""Under noise the rate falls linearly to zero over this last fraction of the run, or in a run of unknown length as
(1 + step / 500)^-½."""
_FIRST_ROUNDS, _MEASURE_EVERY = 3, 20
"""The power iteration takes 3 rounds at the start, and later one at least every 20 steps."""
_STIRRING = 0.05
"""The weight of v in the power iteration's vector, which brings in a direction that has only now become stiff."""
_SPREAD = 3.0
"""Times the spread of H between batches: the curvature that keeps a momentum of 0.9 stable."""
_FIRST_RADIUS, _GROWTH = 0.05, 1.5
"""The trust radius starts at this fraction of ‖y‖, and grows by this factor while steps reach it and lead downhill."""
_JUMP = 4.0
"""A ‖v‖ this many times its recent peak, pointing back, means that the last step overshot."""
_FADING, _FLOOR = 0.99, 1e-3
"""The recent peak decays by this factor a step, down to this fraction of the highest."""
_MAX_FAILURES = 6
_TINY = 1e-30


class Regime(NamedTuple):
    momentum: float
    margin: float
    """The safety factor on ‖H‖."""
    weight: float
    """That of one measured curvature in its running mean."""
    lower_bound: float
    """The fraction of one measured curvature that ‖H‖ is taken to be at least."""
    inertia: float
    """The weight of the power iteration's last vector in the next, which averages it over batches."""
    recovery: float
    """The factor by which `trust` grows at each step."""


REGIMES = {
    False: Regime(momentum=0.995, margin=1.0, weight=0.5, lower_bound=1.0, inertia=0.01, recovery=1.05),
    True: Regime(momentum=0.9, margin=1.6, weight=0.2, lower_bound=0.7, inertia=0.5, recovery=1.005),
}
"""By whether there is noise."""


@dataclass
class Descent:
    """Nesterov's steps at a rate of about 1/‖H‖, inside a trust radius that covers a flat or changing H."""

    count: int = 0
    momentum: Nesterov = field(default_factory=Nesterov)
    curvature: PowerIteration = field(default_factory=PowerIteration)
    next_measurement: int = 0
    range_test: RangeTest = field(default_factory=RangeTest)
    norm: float = 0.0
    """The latest ‖v‖."""
    recent_norm: float = 0.0
    peak_norm: float = 0.0
    radius: float = 0.0
    stride: Tensor | None = None
    """The length of the last step."""
    trust: float = 1.0
    """The fraction of their length that steps have after backing off."""
    last: list[Tensor] = field(default_factory=list)
    """The x and y before the last step."""
    failures: int = 0
    """In a row."""
    retreats: int = 0

    @property
    def wants_product(self) -> bool:
        return self.count >= self.next_measurement

    def accept(self, oracle: Oracle, lower: LowerGradient, noisy: bool) -> bool:
        """Judge the last step by the gradient at its end, and refresh ‖H‖. After an overshoot, call `back_off`."""
        v = lower.y
        stride = v.new_zeros(()) if self.stride is None else self.stride
        norm, uphill, length = oracle.read(vector_norm(v), self.momentum.uphill(v), stride)
        # A projected gradient cannot exceed the width of its box, and so would hide an overshoot.
        unprojected = norm if lower.smooth is None else oracle.read(vector_norm(lower.smooth.gradient))[0]
        if uphill > 0 and unprojected > _JUMP * self.recent_norm > 0:
            self.recent_norm *= _GROWTH  # So that a true rise gets through in the end.
            return False
        if self.wants_product:
            self._measure(oracle, lower, noisy)
        self.radius = self.radius or _FIRST_RADIUS * (oracle.read(vector_norm(oracle.y))[0] or 1.0)
        turned = uphill > 0 and not noisy  # One batch's gradient points uphill by chance.
        if length >= _FADING * self.radius:
            self.radius *= 0.5 if turned else _GROWTH if uphill <= 0 else 1.0
        if turned:
            self.momentum.restart()
        self.norm, self.peak_norm = norm, max(self.peak_norm, norm)
        self.recent_norm = max(_FADING * self.recent_norm, unprojected, _FLOOR * self.peak_norm)
        self.trust = min(1.0, self.trust * REGIMES[noisy].recovery)
        self.last, self.failures, self.count = list(oracle.origin), 0, self.count + 1
        return True

    def stable_rate(self, noisy: bool) -> float:
        """About 1/‖H‖, and bounded also where H is zero."""
        spread = _SPREAD * self.curvature.spread * noisy
        stiffness = max(REGIMES[noisy].margin * self.curvature.norm, spread, self.norm / self.radius)
        return _RATE / stiffness if stiffness > _TINY else 0.0

    def rate(self, oracle: Oracle, noisy: bool) -> float:
        rate = max(self.stable_rate(noisy), self.range_test.rate)
        return rate * self.trust * _annealing(oracle) if noisy else rate

    def step(self, oracle: Oracle, lower: LowerGradient, gradient: Tensor, noisy: bool) -> Tensor:
        """The next y, down `gradient`, which is v or close to it."""
        if noisy and self.curvature.vector is not None:
            self.range_test.review(oracle, lower, self.curvature.vector, self.stable_rate(noisy), self.recent_norm)
        move = self.momentum.move(gradient, rate := self.rate(oracle, noisy), REGIMES[noisy].momentum)
        length = vector_norm(move)
        shrink = (self.radius / length).clamp_max(1.0)
        self.stride = length * shrink
        assert self.momentum.velocity is not None
        self.momentum.velocity.mul_(shrink)
        y = torch.addcmul(oracle.y, move, shrink, out=move)
        return y if lower.smooth is None else oracle.geometry.settle(lower, y, rate * oracle.read(shrink)[0])

    def follow(self, oracle: Oracle, y: Tensor) -> Tensor:
        """Take the step to `y` that a user's optimiser proposes: whole, unless a recent one went wrong."""
        y = y if self.trust == 1 else oracle.y.lerp(y, self.trust)
        self.momentum.velocity = y - oracle.y
        self.stride = vector_norm(self.momentum.velocity)
        return y

    def back_off(self, oracle: Oracle, failure: NonFinite | None = None) -> Pair:
        """The point before the last step, from which steps will be shorter. Raises `failure` if that does not help."""
        self.failures += 1
        if failure and (not self.last or self.failures > _MAX_FAILURES):
            raise failure
        if self.stride is not None and 0 < (length := oracle.read(self.stride)[0]) < math.inf:
            self.radius = length / _JUMP
        self.trust = max(self.trust / 2, _TINY**0.4)
        self.retreats += 1
        self.forget()
        return Pair(*self.last)

    def expect_jump(self) -> None:
        """x is about to move, so a jump of v will be no overshoot, and H must be measured again."""
        self.recent_norm, self.next_measurement = 0.0, self.count

    def forget(self) -> None:
        """Drop what belongs to the path so far, after y was moved by other means."""
        self.momentum.restart()
        self.stride, self.next_measurement = None, self.count

    def _measure(self, oracle: Oracle, lower: LowerGradient, noisy: bool) -> None:
        def times(w: Tensor) -> Tensor:
            image = oracle.product(lower, w).y
            oracle.read()
            return image

        power, regime, rounds = self.curvature, REGIMES[noisy], 1
        if power.vector is None or (lower.smooth and not oracle.geometry.free(lower, power.vector).any()):
            # Parts of unequal length cannot cancel.
            power.vector, rounds = unit(oracle.normal(oracle.y, "probe")) + _RATE * unit(lower.y), _FIRST_ROUNDS
        for _ in range(rounds):
            weight = 1.0 if self.count < _FIRST_ROUNDS else regime.weight
            power.at_least(regime.lower_bound * power.update(times, weight, regime.inertia))
        if not noisy:
            power.vector = power.vector + _STIRRING * unit(lower.y)
        self.next_measurement = self.count + min(max(1, self.count - 1), _MEASURE_EVERY)


def _annealing(oracle: Oracle) -> float:
    if oracle.horizon is None or oracle.clock >= oracle.horizon:
        return float((1 + oracle.clock / _HALF_LIFE) ** -0.5)
    return min(1.0, (1 - oracle.clock / oracle.horizon) / _ANNEALED)
