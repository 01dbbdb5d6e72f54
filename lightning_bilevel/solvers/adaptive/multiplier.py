"""Tracks the multiplier λ across batches, so that d + Jλ tends to the hypergradient in x and to zero in y."""

from dataclasses import dataclass, field

import torch
from torch import Tensor
from torch.linalg import vector_norm

from lightning_bilevel.derivatives import LowerGradient, Oracle, Pair
from lightning_bilevel.numerics.momentum import Nesterov
from lightning_bilevel.solvers.descent.steps import MOMENTUM

_RAISE, _LOWER = 1.1, 0.99
"""The factor on δ at a step where H + δ/2 is negative along λ, and at any other."""
_FIRST_DAMPING, _MOST_DAMPING = 1e-3, 2.0
_WEIGHT = {False: 0.5, True: 0.2}
"""Of one measurement in the running mean of the curvature, by whether there is noise."""
_LEAST_CURVATURE = 1e-7
"""As a fraction of ‖H‖. It bounds a λ that has no finite value."""


@dataclass
class Multiplier:
    """Nesterov's steps on (H + δ)λ = -d_y, as in SOBA (Dagréou and others, 2022), with Levenberg–Marquardt damping."""

    value: Tensor
    momentum: Nesterov = field(default_factory=Nesterov)
    damping: float = 0.0
    """δ / ‖H‖."""
    curvature: float = 0.0
    """The running mean of ⟨λ, Hλ⟩ / ‖λ‖²."""
    peak_gradient: float = 0.0
    """The largest ‖d_y‖ seen."""

    def image(self, oracle: Oracle, lower: LowerGradient) -> Pair:
        """Jλ. A round starts from zero, which takes no product."""
        if self.momentum.velocity is None and not self.value.any():
            return Pair(torch.zeros_like(oracle.x), self.value)
        return oracle.product(lower, self.value)

    def step(
        self, oracle: Oracle, d_y: Tensor, image: Tensor, norm: float, rate: float, floor: float, noisy: bool
    ) -> None:
        """One step, given Hλ as `image`, ‖H‖ as `norm`, a stable `rate` for H alone, and the least `damping`."""
        residual = (d_y + image).add_(self.value, alpha=self.damping * norm)
        gradient, length, stretched, along, uphill = oracle.read(
            *map(vector_norm, (d_y, self.value, image)), self.value @ image, self.momentum.uphill(residual)
        )
        self.peak_gradient = max(self.peak_gradient, gradient)
        if not rate:
            return
        norm = norm or 1 / rate
        if length > _LEAST_CURVATURE**2 * self.peak_gradient / norm:
            self.curvature += _WEIGHT[noisy] * (along / length / length - self.curvature)
            rate /= max(1.0, rate * stretched / length)  # An unstable λ lines up with the stiffest direction.
        self.damping = max(self._damping(norm), floor)
        if uphill > 0 and not noisy:
            self.momentum.restart()
        push = residual.mul_(-rate / (1 + self.damping))
        self.value = self.momentum.accelerate(push, MOMENTUM[noisy]).add_(self.value)
        bound = 2 * self.peak_gradient / (norm * max(self.damping, _LEAST_CURVATURE))
        if length > bound:
            self.value = self.value * (bound / length)
            self.momentum.restart()

    def _damping(self, norm: float) -> float:
        if self.curvature < -self.damping * norm / 2:
            return min(max(_RAISE * self.damping, _FIRST_DAMPING), _MOST_DAMPING)
        return _LOWER * self.damping
