"""Steps of y down the lower loss that size themselves, and back off when they go wrong."""

import math
from dataclasses import dataclass, field
from functools import partial

import torch
from torch import Tensor
from torch.linalg import vector_norm

from lightning_bilevel.derivatives import LowerGradient, NonFinite, Oracle, Pair
from lightning_bilevel.solvers.adaptive.daring import Daring
from lightning_bilevel.solvers.adaptive.metric import Metric
from lightning_bilevel.solvers.adaptive.momentum import NOISY_MOMENTUM, Momentum
from lightning_bilevel.solvers.adaptive.power import first_probe, power_round
from lightning_bilevel.solvers.adaptive.schedule import lower_decay
from lightning_bilevel.solvers.adaptive.secant import Secant

_WARM_UP = 3
"""Steps that only measure ‖H‖ and move y."""
_SCALE_EVERY = 20
_MAX_FAILURES = 6
_SHIFT = 0.005
"""Added to the metric for y's steps, as a share of ‖H‖."""


class Overshoot(Exception):
    """The last step ran far up a wall of the lower loss."""


@dataclass
class Descent:
    """Momentum steps of about 1/‖H‖, inside a trust radius that covers a flat or changing H."""

    count: int = 0
    momentum: Momentum = field(default_factory=Momentum)
    daring: Daring = field(default_factory=Daring)
    secant: Secant = field(default_factory=Secant)
    brisk: bool = False
    """Whether y and λ take L-BFGS steps instead, and x longer ones. Noise ends that."""
    metric: Metric = field(default_factory=Metric)
    """The shape of those steps, if y is one linear layer."""

    noisy: bool = False
    """Whether the losses change from step to step, through their batches or their own randomness."""
    next_listen: int = 0
    fingerprint: list[float] = field(default_factory=list)
    differenced: bool = False
    """Whether `fingerprint` is from a pass for a finite difference, which runs without autocast."""

    probe: Tensor | None = None
    """The power iteration's estimate of H's top eigenvector p."""
    curvature: float = 0.0
    """‖H‖."""
    along_probe: float = 0.0
    """The running mean of ⟨p, Hp⟩ over batches."""
    across_probe: float = 0.0
    """The running mean of the square of what is left of Hp, over the square of `curvature`."""
    next_scale: int = 0

    slope: float = 0.0
    """The latest ‖v‖."""
    recent_slope: float = 0.0
    """A slowly falling maximum of ‖v‖."""
    peak_slope: float = 0.0
    radius: float = 0.0
    stride: Tensor | None = None
    """The length of the last step."""
    trust: float = 1.0

    last_x: Tensor | None = None
    """With `last_y`, the last point where all was well."""
    last_y: Tensor | None = None
    failures: int = 0
    """In a row."""
    retreats: int = 0

    @property
    def wants_scale(self) -> bool:
        return self.count >= self.next_scale

    @property
    def warm(self) -> bool:
        """Whether the scales are known well enough for λ and x to move."""
        return self.count >= (1 if self.metric.known else _WARM_UP)

    @property
    def opening(self) -> bool:
        """Whether these are the first steps with a metric, over which H changes too fast for pairs to be trusted."""
        return self.metric.known and self.count < 10

    def listen_for_noise(self, oracle: Oracle, upper: bool) -> None:
        """Now and then, see whether the last point looks the same on this step's batches."""
        if self.noisy or self.last_x is None or self.last_y is None or not self.fingerprint:
            return
        again = oracle.read(*_fingerprint(oracle, Pair(self.last_x, self.last_y), upper, self.differenced))
        self.noisy = differs(self.fingerprint, again, oracle.y)
        self.fingerprint = []
        if self.noisy:
            self.brisk, self.secant, self.metric = False, Secant(), Metric()

    def hasten(self) -> None:
        """Unless there is noise, begin the L-BFGS steps, which need more room than momentum does."""
        if not (self.noisy or self.brisk):
            self.brisk = True
            self.radius *= 10

    def secant_move(self, secant: Secant, gradient: Tensor, rate: float, shift: float) -> Tensor:
        """An L-BFGS step on a quadratic with the matrix H + `shift` · ‖H‖, where `rate` suits a plain step."""
        if not self.metric.known:
            return secant.move(gradient, rate)
        return secant.shaped_move(gradient, rate * (1 + shift), partial(self.metric.solve, shift=shift), self.opening)

    def observe(
        self, oracle: Oracle, lower: LowerGradient, *others: Tensor, upper: Tensor | None = None
    ) -> list[float]:
        """Judge the last step and refresh the scales, in one `read` that also fetches `others`.

        Raises:
            Overshoot: If the gradient has jumped, and points back the way y came.
        """
        v, differenced = lower.y, lower._base is not None
        scale = self._probe(oracle, lower) if self.wants_scale else []
        stride = v.new_zeros(()) if self.stride is None else self.stride
        marks = [lower.value, lower.feasibility, *([] if upper is None else [upper])]
        numbers = oracle.read(vector_norm(v), self.momentum.uphill(v), stride, *marks, *scale, *others)
        slope, uphill, length = numbers[:3]
        if uphill > 0 and slope > 4 * self.recent_slope > 0:
            self.recent_slope *= 1.5  # So that a true rise gets through in the end.
            raise Overshoot
        if scale:
            self._rescale(*numbers[3 + len(marks) :][: len(scale)])
        if not self.noisy and self.count >= self.next_listen:
            self.next_listen = 8 * max(self.count, self.metric.known) + 1
            self.fingerprint, self.differenced = numbers[3 : 3 + len(marks)], differenced
        if self.radius == 0:
            self.radius = self._first_radius(oracle, v)
        elif length > 0.99 * self.radius:
            self.radius *= 1.5 if uphill <= 0 else 1.0 if self.noisy else 0.5
        if uphill > 0 and not self.noisy:
            self.momentum.restart()
        self.slope = slope
        self.peak_slope = max(self.peak_slope, slope)
        self.recent_slope = max(0.99 * self.recent_slope, slope, 1e-3 * self.peak_slope)
        self.trust = min(1.0, self.trust * (1.005 if self.noisy else 1.05))
        self.last_x, self.last_y = oracle.origin
        self.failures = 0
        self.count += 1
        return numbers[len(numbers) - len(others) :]

    def _first_radius(self, oracle: Oracle, v: Tensor) -> float:
        (size,) = oracle.read(vector_norm(oracle.y))
        if not (self.metric.known and self.curvature):
            return 0.05 * (size or 1.0)
        # Room for the model's own step, unless a start where the loss is all but flat makes that huge.
        newton = oracle.read(vector_norm(self.metric.solve(v, _SHIFT)))[0] / self.curvature
        return max(0.5 * (size or 1.0), min(newton, 5 * max(size, 1.0)))

    def back_off(self, oracle: Oracle, trouble: Exception) -> Pair:
        """The last good point, from which the steps will be shorter. Raises `trouble` if that does not help."""
        self.failures += 1
        if (
            self.last_x is None
            or self.last_y is None
            or (self.failures > _MAX_FAILURES and isinstance(trouble, NonFinite))
        ):
            raise trouble
        if self.stride is not None and (length := oracle.read(self.stride)[0]) > 0 and math.isfinite(length):
            self.radius = length / 4
        self.trust = max(self.trust / 2, 1e-12)
        self.retreats += 1
        self.forget()
        return Pair(self.last_x, self.last_y)

    def forget(self) -> None:
        """Drop what belongs to the path so far, after y was moved by other means."""
        self.momentum.restart()
        self.secant, self.stride, self.fingerprint = Secant(), None, []
        self.next_scale = self.count

    def stiffness(self) -> float:
        """The curvature that bounds a stable step: ‖H‖, or more where H varies much between batches."""
        if not self.noisy or self.curvature == 0:
            return self.curvature
        spread = self.across_probe * self.curvature / max(self.along_probe / self.curvature, 0.05)
        return max(1.6 * self.curvature, 0.3 * spread / (1 - NOISY_MOMENTUM))

    def rate(self, oracle: Oracle) -> float:
        decay = lower_decay(oracle) * self.trust if self.noisy else 1.0
        return decay * max(self._cautious_rate(), self.daring.rate)

    def _cautious_rate(self) -> float:
        """About 1/‖H‖, and bounded also where H is zero."""
        stiffness = max(self.stiffness(), self.slope / self.radius)
        return 0.8 / stiffness if stiffness > 1e-30 else 0.0

    def step(self, oracle: Oracle, lower: LowerGradient, gradient: Tensor) -> Tensor:
        """The next y, down `gradient`, which is v or close to it."""
        if self.noisy and self.probe is not None:
            self.daring.review(oracle, lower, self.probe, self._cautious_rate(), self.recent_slope, self.count)
        if self.brisk:
            self.secant.learn(oracle, oracle.y, gradient, self.curvature, floor=0.01 * self.curvature)
            # The first step is the metric's own in full, since x has not yet moved the minimum.
            rate = self.rate(oracle) / (0.8 if self.metric.known and self.count == 1 else 1.0)
            move = self.secant_move(self.secant, gradient, rate, _SHIFT)
            self.momentum.velocity = move.clone()  # The next step is judged by it.
        else:
            move = self.momentum.move(gradient, self.rate(oracle), self.noisy)
        length = vector_norm(move)
        shrink = (self.radius / length).clamp_max(1.0)
        self.stride = length * shrink
        assert self.momentum.velocity is not None
        self.momentum.velocity.mul_(shrink)
        return torch.addcmul(oracle.y, move, shrink, out=move)

    def follow(self, oracle: Oracle, y: Tensor) -> Tensor:
        """Take the step to `y` that a user's optimiser proposes: whole, unless a recent one went wrong."""
        y = y if self.trust == 1 else oracle.y.lerp(y, self.trust)
        self.momentum.velocity = y - oracle.y
        self.stride = vector_norm(self.momentum.velocity)
        return y

    def _probe(self, oracle: Oracle, lower: LowerGradient) -> list[Tensor]:
        if self.probe is None:
            self.probe = first_probe(oracle, lower, self.metric)
        self.probe, measured = power_round(oracle, lower, self.probe, self.noisy, with_mean=self.metric.known)
        return measured

    def _rescale(self, norm: float, along: float, mean: float | None = None) -> None:
        fresh = 1.0 if self.count < _WARM_UP else 0.2 if self.noisy else 0.5
        before = self.curvature
        if mean is not None:  # Where a penalty outweighs the data, the metric's stiffest direction may be H's least.
            norm = max(norm, abs(mean))
        self.curvature = max(before + fresh * (norm - before), 0.7 * norm if self.noisy else norm)
        if self.curvature > 0:
            if mean is not None:
                self.metric.floor = abs(mean) / self.curvature
            self.along_probe += fresh * (abs(along) - self.along_probe)
            across = max((norm / self.curvature) ** 2 - (along / self.curvature) ** 2, 0.0)
            self.across_probe += fresh * (across - self.across_probe)
        # L-BFGS steps owe little to ‖H‖, so they need no close watch on it in the first steps.
        early = not self.brisk or (self.count < _WARM_UP - 1 and not self.metric.known)
        self.next_scale = self.count + (min(max(1, self.count - 1), _SCALE_EVERY) if early else _SCALE_EVERY)


def differs(before: list[float], now: list[float], like: Tensor) -> bool:
    """Whether figures differ by more than the rounding of a sum taken in another order."""
    tolerance = 1e-9 if like.dtype == torch.float64 else 1e-4
    return any(abs(a - b) > tolerance * max(abs(a), abs(b)) for a, b in zip(before, now, strict=True))


def _fingerprint(oracle: Oracle, point: Pair, upper: bool, differenced: bool) -> list[Tensor]:
    lower = oracle.lower(point, products=differenced)
    return [lower.value, lower.feasibility, *([oracle._upper_value(point)] if upper else [])]
