"""Gradient steps on the lower loss that size themselves, and back off when they go wrong."""

import math
from dataclasses import dataclass, field

import torch
from torch import Tensor
from torch.linalg import vector_norm

from lightning_bilevel.derivatives import LowerGradient, NonFinite, Oracle, Pair
from lightning_bilevel.numerics.momentum import Nesterov
from lightning_bilevel.solvers.descent.curvature import Curvature
from lightning_bilevel.solvers.descent.race import Race
from lightning_bilevel.solvers.torch_optimizer import TorchOptimizer

MOMENTUM = {False: 0.995, True: 0.9}
"""The most weight of Nesterov's momentum, by whether there is noise."""

_RATE = 0.8
"""The learning rate times ‖H‖. Nesterov's steps are stable up to 4/3."""
_FIRST_RADIUS, _GROWTH = 0.05, 1.5
"""The trust radius starts at this fraction of ‖y‖, and grows by this factor while steps reach it and lead downhill."""
_JUMP = 4.0
"""A ‖v‖ this many times its recent peak, pointing back, means that the last step overshot."""
_FADING, _FLOOR = 0.99, 1e-3
"""The recent peak decays by this factor a step, down to this fraction of the highest."""
_RECOVERY = {False: 1.05, True: 1.005}
"""The factor by which `trust` grows at each step, by whether there is noise."""
_MAX_FAILURES = 6
_TINY = 1e-30


@dataclass
class Descent:
    """The user's optimiser if there is one. Otherwise Adam under noise, and without it Nesterov's steps at a rate of
    about 1/‖H‖, inside a trust radius that covers a flat or changing H."""

    race: Race = field(default_factory=Race)
    momentum: Nesterov = field(default_factory=Nesterov)
    curvature: Curvature = field(default_factory=Curvature)
    norm: float = 0.0
    """The latest ‖v‖."""
    recent_norm: float = 0.0
    peak_norm: float = 0.0
    radius: float = 0.0
    stride: Tensor | None = None
    """The length of the last of Nesterov's steps."""
    trust: float = 1.0
    """The fraction of their length that steps have after backing off."""
    last: list[Tensor] = field(default_factory=list)
    """The x and y before the last step."""
    failures: int = 0
    """In a row."""
    retreats: int = 0

    @property
    def is_racing(self) -> bool:
        return self.race.steps > 0 and not self.race.is_over

    def accept(self, oracle: Oracle, lower: LowerGradient, noisy: bool) -> bool:
        """Judge the last step by the gradient at its end. After an overshoot, call `back_off`."""
        v = lower.y
        stride = v.new_zeros(()) if self.stride is None else self.stride
        norm, uphill, length = oracle.read(vector_norm(v), self.momentum.uphill(v), stride)
        # A projected gradient cannot exceed the width of its box, and so would hide an overshoot.
        unprojected = norm if lower.smooth is None else oracle.read(vector_norm(lower.smooth.gradient))[0]
        if uphill > 0 and unprojected > _JUMP * self.recent_norm > 0:
            self.recent_norm *= _GROWTH  # So that a true rise gets through in the end.
            return False
        self.radius = self.radius or _FIRST_RADIUS * (oracle.read(vector_norm(oracle.y))[0] or 1.0)
        if length >= _FADING * self.radius:
            self.radius *= 0.5 if uphill > 0 else _GROWTH
        if uphill > 0:
            self.momentum.restart()
        self.norm, self.peak_norm = norm, max(self.peak_norm, norm)
        self.recent_norm = max(_FADING * self.recent_norm, unprojected, _FLOOR * self.peak_norm)
        self.trust = min(1.0, self.trust * _RECOVERY[noisy])
        self.last, self.failures = list(oracle.origin), 0
        return True

    def stable_rate(self, noisy: bool) -> float:
        """About 1/‖H‖, and bounded also where H is zero."""
        norm = self.curvature.norm
        stiffness = norm if norm and noisy else max(norm, self.norm / self.radius)
        return _RATE / stiffness if stiffness > _TINY else 0.0

    def step(
        self, oracle: Oracle, lower: LowerGradient, gradient: Tensor, noisy: bool, own: TorchOptimizer | None = None
    ) -> tuple[Tensor, float]:
        """The next y, down `gradient`, which is v or close to it, and the learning rate."""
        if noisy and not (own or self.race.steps):  # One of Nesterov's steps first shows a length that is safe.
            noisy = self.stride is not None
            length = 0.0 if self.stride is None else oracle.read(self.stride)[0]
            self.race.rate = max(self.race.rate, length / len(oracle.y) ** 0.5)
        if own or noisy:  # Only Nesterov's steps are taken back after an overshoot.
            self.momentum.velocity = self.stride = None
        if own:
            rate, y = own.rate, own.step(oracle, gradient, lower.value)
            y = y if self.trust == 1 else oracle.y.lerp(y, self.trust)
            return oracle.geometry.settle(lower, y, rate * self.trust), rate
        if noisy:
            return self.race.step(oracle, lower, gradient, self.trust)
        move = self.momentum.move(gradient, rate := self.stable_rate(False), MOMENTUM[False])
        shrink = (self.radius / (full := vector_norm(move))).clamp_max(1.0)
        self.stride = full * shrink
        assert self.momentum.velocity is not None
        self.momentum.velocity.mul_(shrink)
        y = torch.addcmul(oracle.y, move, shrink, out=move)
        return y if lower.smooth is None else oracle.geometry.settle(lower, y, rate * oracle.read(shrink)[0]), rate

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
        self.recent_norm, self.curvature.wait = 0.0, 0

    def forget(self) -> None:
        """Drop what belongs to the path so far, after y was moved by other means."""
        self.momentum.restart()
        self.stride, self.curvature.wait = None, 0
