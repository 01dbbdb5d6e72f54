"""Adam steps for x, in units that the lower loss itself suggests."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.linalg import vector_norm

from lightning_bilevel.derivatives import NonFinite, Oracle, Pair
from lightning_bilevel.solvers.adaptive.descent import Descent
from lightning_bilevel.solvers.adaptive.restraint import Restraint
from lightning_bilevel.solvers.adaptive.schedule import upper_decay

_BEND = 0.3
_RUNGS = 10


@dataclass
class UpperStep:
    """Adam at a fixed share of `unit`. Unless x is held back, each coordinate also has a gain that grows
    while it travels one way and shrinks when it turns round, judged over windows of many steps."""

    count: int = 0
    unit: float = 0.0
    gradient_scale: float = 0.0
    mean: Tensor | None = None
    square: Tensor | None = None
    start: Tensor | None = None

    gain: Tensor | None = None
    anchor: Tensor | None = None
    """x at the start of the window."""
    heading: Tensor | None = None
    """How x moved in the window before."""
    reach: float = 0.0
    """How far full steps of gain 1 would have led in this window."""
    window_end: int = 0

    def step(self, oracle: Oracle, gradient: Tensor, size: float, descent: Descent, restraint: Restraint) -> Tensor:
        """The next x, given the hypergradient, which this uses up, and its norm."""
        if size == 0 and self.count == 0:
            return oracle.x
        if self.mean is None or self.square is None or self.start is None:
            self.mean = self.square = torch.zeros_like(gradient)
            self.gradient_scale, self.start = size, oracle.x
        if not 1e-6 * self.gradient_scale < max(size, 1e-3 * self.gradient_scale) < 1e6 * self.gradient_scale:
            shrink, self.gradient_scale = self.gradient_scale / size, size
            self.mean, self.square = self.mean * shrink, self.square * shrink**2
        gradient.div_(self.gradient_scale)  # Keeps the squares in range, whatever the scale of f.
        self.count += 1
        share, first, second = self._pace(descent)
        ramp = 1.0 if descent.metric.known else min(1.0, self.count / 5)
        rate = share * self.unit * ramp * upper_decay(oracle) * descent.trust
        self.mean = self.mean.lerp(gradient, max(1 - first, 1 / self.count))
        self.square = self.square.lerp(gradient.square_(), max(1 - second, 1 / self.count))
        spread = torch.sqrt(self.square, out=gradient)
        spread.add_(spread.mean() * 1e-6 + 1e-18)
        if restraint.active:
            return restraint.confine(oracle.x.addcdiv(self.mean, spread, value=-rate), self.start, self.unit)
        self.reach += rate
        return oracle.x.addcmul(self.mean / spread, self._gain(oracle.x, descent.noisy), value=-rate)

    def _pace(self, descent: Descent) -> tuple[float, float, float]:
        """The share of `unit` that a step takes, and Adam's two β."""
        if descent.metric.known:  # y and λ keep up from the first step.
            return min(max(9 / self.count, 0.3), 2.0), 0.0, min(max(1 - 8 / self.count, 0.0), 0.95)
        if descent.brisk:
            # y and λ keep up with long steps at first, over which the hypergradient soon goes stale.
            return min(max(9 / self.count, 0.3), 0.9), 0.0, min(1 - 8 / (self.count + 7), 0.95)
        return (0.15, 0.9, 0.999) if descent.noisy else (0.3, 0.5, 0.95)

    def _gain(self, x: Tensor, noisy: bool) -> Tensor:
        if self.gain is None or self.anchor is None or self.heading is None:
            self.gain, self.heading = torch.ones_like(x), torch.zeros_like(x)
        elif self.count >= self.window_end:
            moved = x - self.anchor
            agreement = moved.sign() * self.heading.sign()
            straight = moved.abs() > 0.5 * self.reach * self.gain
            onward = torch.where(straight, 2 * self.gain, torch.maximum(self.gain, (1.3 * self.gain).clamp_max(1.0)))
            gain = torch.where(agreement > 0, onward, torch.where(agreement < 0, self.gain / 2, self.gain))
            self.gain, self.heading = gain.clamp(0.03 if noisy else 1e-8, 1e6), moved
        else:
            return self.gain
        self.anchor, self.reach = x, 0.0
        self.window_end = self.count + (20 + self.count // 20 if noisy else 10 + self.count // 50)
        return self.gain


def measure_unit(oracle: Oracle, peak_slope: float, v: Tensor | None = None) -> float:
    """How far the coordinates of x can move before their effect on v stops being linear.

    That is about 0.3 for a logarithm, 1 for a logit, and a third of x for a square root, so one rate suits
    them all. Where the effect is linear, the unit is the move that changes v by the most it has been.

    Given `v` at the start of the step, it settles for a rougher answer, which mostly takes two passes and not five.
    """
    signs = oracle.normal(oracle.x, "unit").sign()
    signs[-1] = -signs[0]  # Equal signs would go unnoticed by a softmax.
    size = oracle.read(vector_norm(oracle.x))[0] / len(oracle.x) ** 0.5
    guess = 0.3 * (size or 1.0)
    here, least = (oracle.lower().y, _BEND / 2) if v is None else (v, _BEND / 10)
    rounding = 300 * torch.finfo(here.dtype).eps

    def bend(distance: float) -> tuple[float, float]:
        try:
            near, far = (oracle.lower(Pair(oracle.x + k * distance * signs, oracle.y)).y for k in (1, 2))
            change, second, level = oracle.read(*map(vector_norm, (near - here, far - 2 * near + here, here)))
        except NonFinite:
            return float("inf"), 0.0
        return (second / change, change) if change > rounding * level else (0.0, 0.0)

    distance = guess
    ratio, change = bend(distance)
    linear_unit = peak_slope * distance / change if change else 0.0
    factor = 1 / 3 if ratio > _BEND else 3.0
    for _ in range(_RUNGS):
        if least <= ratio <= 2 * _BEND or (ratio > _BEND) != (factor < 1):
            return distance * min(max(_BEND / max(ratio, 1e-9), 1 / 3), 3.0)
        if factor > 1 and distance > 30 * max(guess, 1.0):
            break
        distance *= factor
        ratio, _ = bend(distance)
    if factor < 1:  # A kink or a wall right at x.
        return guess
    return max(guess, min(0.3 * linear_unit, 1e3 * max(guess, 1.0)))
