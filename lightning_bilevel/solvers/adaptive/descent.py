"""Steps of y down the lower loss that size themselves, and back off when they go wrong."""

import math
from dataclasses import dataclass, field

import torch
from torch import Tensor
from torch.linalg import vector_norm

from lightning_bilevel.derivatives import LowerGradient, NonFinite, Oracle, Pair
from lightning_bilevel.numerics.momentum import Nesterov
from lightning_bilevel.numerics.power import PowerIteration, unit
from lightning_bilevel.solvers.adaptive.range_test import RangeTest
from lightning_bilevel.solvers.adaptive.regime import Regime

WARM_UP = 3
"""Steps until ‖H‖ is known well enough for anything but y to move."""
_RATE = 0.8
"""Over the curvature. Nesterov's steps are stable up to 4/3."""
_MEASURE_EVERY = 20
"""Steps between two rounds of the power iteration, once the run is that long."""
_STIRRING = 0.05
"""The share of v in the power iteration's vector, which brings in a direction that has only now become stiff."""
_SPREAD = 3.0
"""Times the spread of H between batches: the curvature that keeps a momentum of 0.9 stable."""
_FIRST_RADIUS, _GROWTH = 0.05, 1.5
"""The first step is at most this share of ‖y‖. The bound grows while steps reach it and still lead downhill."""
_JUMP = 4.0
"""A ‖v‖ this many times its recent peak, pointing back, means that the last step ran up a wall."""
_FADING, _FLOOR = 0.99, 1e-3
"""The recent peak fades by this factor a step, down to this share of the highest."""
_MAX_FAILURES = 6
_TINY = 1e-30


class Overshoot(Exception):
    """The last step ran far up a wall of the lower loss."""


@dataclass
class Descent:
    """Nesterov's steps of about 1/‖H‖, inside a trust radius that covers a flat or changing H."""

    count: int = 0
    momentum: Nesterov = field(default_factory=Nesterov)
    curvature: PowerIteration = field(default_factory=PowerIteration)
    next_measurement: int = 0
    range_test: RangeTest = field(default_factory=RangeTest)

    slope: float = 0.0
    """The latest ‖v‖."""
    recent_slope: float = 0.0
    peak_slope: float = 0.0
    radius: float = 0.0
    stride: Tensor | None = None
    """The length of the last step."""

    trust: float = 1.0
    """The share of their length that steps have after a retreat."""
    last: list[Tensor] = field(default_factory=list)
    """The last x and y at which all was well."""
    failures: int = 0
    """In a row."""
    retreats: int = 0

    @property
    def wants_product(self) -> bool:
        return self.count >= self.next_measurement

    def observe(self, oracle: Oracle, lower: LowerGradient, regime: Regime, *others: Tensor) -> list[float]:
        """Judge the last step and refresh the scales, in one `read` that also fetches `others`.

        Raises:
            Overshoot: If the gradient has jumped, and points back the way y came.
        """
        v = lower.y
        stride = v.new_zeros(()) if self.stride is None else self.stride
        slope, uphill, length, *numbers = oracle.read(vector_norm(v), self.momentum.uphill(v), stride, *others)
        # The residual cannot exceed the width of its box, and so would hide a wall.
        steepness = slope if lower.smooth is None else oracle.read(vector_norm(lower.smooth.gradient))[0]
        if uphill > 0 and steepness > _JUMP * self.recent_slope > 0:
            self.recent_slope *= _GROWTH  # So that a true rise gets through in the end.
            raise Overshoot
        if self.wants_product:
            self._measure(oracle, lower, regime)
        if self.radius == 0:
            self.radius = _FIRST_RADIUS * (oracle.read(vector_norm(oracle.y))[0] or 1.0)
        overshot = uphill > 0 and not regime.noisy  # One batch's gradient points uphill by chance.
        if length >= _FADING * self.radius:
            self.radius *= 0.5 if overshot else _GROWTH if uphill <= 0 else 1.0
        if overshot:
            self.momentum.restart()
        self.slope, self.peak_slope = slope, max(self.peak_slope, slope)
        self.recent_slope = max(_FADING * self.recent_slope, steepness, _FLOOR * self.peak_slope)
        self.trust = min(1.0, self.trust * regime.recovery)
        self.vouch_for(oracle.origin)
        self.count += 1
        return numbers

    def vouch_for(self, point: Pair) -> None:
        """Make `point` the one to back off to."""
        self.last, self.failures = list(point), 0

    def stable_rate(self, regime: Regime) -> float:
        """About 1/‖H‖, and bounded also where H is zero."""
        spread = _SPREAD * self.curvature.spread * regime.noisy
        stiffness = max(regime.margin * self.curvature.norm, spread, self.slope / self.radius)
        return _RATE / stiffness if stiffness > _TINY else 0.0

    def rate(self, oracle: Oracle, regime: Regime) -> float:
        """Without noise the radius alone answers for a retreat."""
        share = regime.decay(oracle) * (self.trust if regime.noisy else 1.0)
        return share * max(self.stable_rate(regime), self.range_test.rate)

    def step(self, oracle: Oracle, lower: LowerGradient, gradient: Tensor, regime: Regime) -> Tensor:
        """The next y, down `gradient`, which is v or close to it."""
        if regime.noisy and self.curvature.vector is not None:
            self.range_test.review(oracle, lower, self.curvature.vector, self.stable_rate(regime), self.recent_slope)
        move = self.momentum.move(gradient, rate := self.rate(oracle, regime), regime.momentum)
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

    def back_off(self, oracle: Oracle, trouble: Exception) -> Pair:
        """The last good point, from which the steps will be shorter. Raises `trouble` if that does not help."""
        self.failures += 1
        if not self.last or (self.failures > _MAX_FAILURES and isinstance(trouble, NonFinite)):
            raise trouble
        if self.stride is not None and 0 < (length := oracle.read(self.stride)[0]) < math.inf:
            self.radius = length / _JUMP
        self.trust = max(self.trust / 2, _TINY**0.4)
        self.retreats += 1
        self.forget()
        return Pair(*self.last)

    def forget(self) -> None:
        """Drop what belongs to the path so far, after the point was moved by other means."""
        self.momentum.restart()
        self.stride, self.next_measurement = None, self.count

    def expect_jump(self) -> None:
        """x is about to move far, so a jump of v will be no overshoot, and H must be measured again."""
        self.recent_slope, self.next_measurement = 0.0, self.count

    def _measure(self, oracle: Oracle, lower: LowerGradient, regime: Regime) -> None:
        def times(w: Tensor) -> Tensor:
            image = oracle.product(lower, w).y
            oracle.read()
            return image

        power, rounds = self.curvature, 1
        if power.vector is None or (lower.smooth and not oracle.geometry.free(lower, power.vector).any()):
            # Unequal parts cannot cancel.
            power.vector, rounds = unit(oracle.normal(oracle.y, "probe")) + _RATE * unit(lower.y), WARM_UP
        for _ in range(rounds):
            power.at_least(
                regime.proof * power.update(times, 1.0 if self.count < WARM_UP else regime.fresh, regime.inertia)
            )
        if not regime.noisy:
            power.vector = power.vector + _STIRRING * unit(lower.y)
        self.next_measurement = self.count + min(max(1, self.count - 1), _MEASURE_EVERY)
