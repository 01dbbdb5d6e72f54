"""Tracks the multiplier λ, so that e = d + Jλ tends to the hypergradient in x and to zero in y."""

from dataclasses import dataclass, field

import torch
from torch import Tensor
from torch.linalg import vector_norm

from lightning_bilevel.derivatives import Oracle
from lightning_bilevel.solvers.adaptive.descent import Descent
from lightning_bilevel.solvers.adaptive.momentum import Momentum
from lightning_bilevel.solvers.adaptive.secant import Secant


@dataclass
class Multiplier:
    """Momentum or L-BFGS steps on (H + δ‖H‖)λ = -d_y. The damping δ rises while H looks indefinite along λ, and
    otherwise falls to a floor, which is zero unless x is held back."""

    value: Tensor
    momentum: Momentum = field(default_factory=Momentum)
    secant: Secant = field(default_factory=Secant)
    damping: float = 0.0
    curvature: float = 0.0
    """The running mean of ⟨λ, Hλ⟩/‖λ‖²."""
    peak_gradient: float = 0.0
    """The largest ‖d_y‖ seen."""
    stiffness: float = 1.0
    """The running mean of ‖Hλ‖ over ‖H‖‖λ‖."""
    last_gradient: Tensor | None = None
    """d_y at the step before, during the opening steps."""

    @property
    def finds_freedom(self) -> bool:
        """Whether λ has grown along a direction in which g is flat and f is not."""
        return self.stiffness < 3e-3 and self.damping < 1e-3

    def measure(self, d_y: Tensor, h_lambda: Tensor, residual: Tensor) -> list[Tensor]:
        """The scalars that `step` needs on the host."""
        norms = [vector_norm(vector) for vector in (d_y, self.value, h_lambda)]
        return [*norms, self.value @ h_lambda, self.momentum.uphill(residual)]

    def residual(self, e_y: Tensor, descent: Descent) -> Tensor:
        return e_y.add(self.value, alpha=self.damping * descent.curvature) if self.damping else e_y

    def anticipate(self, d_y: Tensor, descent: Descent) -> None:
        """In the opening steps d_y changes fast, so λ answers half of that change before the product, not after."""
        last, self.last_gradient = self.last_gradient, d_y if descent.opening else None
        if descent.opening and descent.curvature and last is not None:
            rate = 0.8 / descent.curvature / (1 + self.damping)
            self.value = descent.secant_move(self.secant, (d_y - last) / 2, rate, self.damping).add_(self.value)

    def learn(self, oracle: Oracle, h_lambda: Tensor, descent: Descent) -> None:
        """Pairs of Hλ, unlike those of the residual, are not spoilt by the change of d_y."""
        if descent.opening:  # Nor, when taken from the origin, by the change of H.
            self.secant.point = self.secant.image = torch.zeros_like(h_lambda)
        if descent.brisk:
            shift = self.damping * descent.curvature
            self.secant.learn(oracle, self.value, h_lambda, descent.curvature, floor=shift, shift=shift)
        elif self.secant.point is not None:
            self.secant = Secant()

    def restart(self) -> None:
        self.momentum.restart()
        self.secant, self.last_gradient = Secant(), None

    def step(self, residual: Tensor, measured: list[float], descent: Descent, floor: float) -> None:
        gradient, length, image, bend, uphill = measured
        self.peak_gradient = max(self.peak_gradient, gradient)
        if length > 1e-15 * self.peak_gradient / max(descent.curvature, 1e-30):
            # An unstable step lines λ up with the stiffest direction, so this catches a stale ‖H‖.
            descent.curvature = max(descent.curvature, (0.7 if descent.noisy else 1.0) * image / length)
            self.curvature += (0.1 if descent.noisy else 1.0) * (bend / length / length - self.curvature)
            self.stiffness += 0.1 * (image / length / max(descent.curvature, 1e-30) - self.stiffness)
        scale = max(descent.curvature, descent.slope / descent.radius)
        if scale <= 1e-30:
            return
        indefinite = self.curvature < -0.5 * self.damping * scale
        damping = min(max(1.1 * self.damping, 1e-3), 2.0) if indefinite else 0.99 * self.damping
        if descent.metric.known:  # A few steps cannot overfit, and the damping would slow them.
            floor *= min(descent.count / 20, 1.0)
        self.damping = max(damping, floor)
        if uphill > 0 and not descent.noisy:
            self.momentum.restart()
        rate = (0.4 * descent.trust if descent.noisy else 0.8) / (
            max(descent.stiffness(), scale) + self.damping * scale
        )
        if descent.brisk:  # λ moves by at most its own length, or a plain step.
            move = descent.secant_move(self.secant, residual, rate, self.damping)
            limit = vector_norm(descent.secant_move(Secant(), residual, rate, self.damping)).clamp_min(length)
            self.value = self.value.addcmul(move, (limit / vector_norm(move)).nan_to_num(0.0).clamp_max(1.0))
        else:
            self.value = self.momentum.move(residual, rate, descent.noisy).add_(self.value)
        bound = 2 * self.peak_gradient / (scale * max(self.damping, 1e-7))
        if length > bound:
            self.value = self.value * (bound / length)
            self.momentum.restart()
