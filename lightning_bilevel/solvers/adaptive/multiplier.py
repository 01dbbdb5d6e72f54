"""Tracks the multiplier λ, so that e = d + Jλ tends to the hypergradient in x and to zero in y."""

from dataclasses import dataclass, field

from torch import Tensor
from torch.linalg import vector_norm

from lightning_bilevel.derivatives import Oracle
from lightning_bilevel.numerics.momentum import Nesterov
from lightning_bilevel.solvers.adaptive.regime import Regime

_RAISE, _LOWER = 1.1, 0.99
"""The damping's factor at a step where H looks indefinite, and at any other."""
_FIRST_DAMPING, _MOST_DAMPING = 1e-3, 2.0
_LEAST_CURVATURE = 1e-7
"""As a share of ‖H‖. It bounds a λ that has no finite value."""


@dataclass
class Multiplier:
    """Nesterov's steps on (H + δ)λ = -d_y, with Levenberg–Marquardt damping: δ rises while H looks indefinite along λ,
    and otherwise falls to a floor."""

    value: Tensor
    momentum: Nesterov = field(default_factory=Nesterov)
    damping: float = 0.0
    """δ over ‖H‖."""
    curvature: float = 0.0
    """The running mean of ⟨λ, Hλ⟩/‖λ‖²."""
    peak_gradient: float = 0.0
    """The largest ‖d_y‖ seen."""

    def step(
        self, oracle: Oracle, d_y: Tensor, image: Tensor, norm: float, rate: float, floor: float, regime: Regime
    ) -> float:
        """One step, given Hλ as `image`, ‖H‖ as `norm`, and a stable `rate` for H alone.

        Returns:
            ‖Hλ‖/‖λ‖. An unstable step lines λ up with the stiffest direction, so this exposes a stale ‖H‖.
        """
        residual = (d_y + image).add_(self.value, alpha=self.damping * norm)
        gradient, length, stretched, bend, uphill = oracle.read(
            *map(vector_norm, (d_y, self.value, image)), self.value @ image, self.momentum.uphill(residual)
        )
        self.peak_gradient = max(self.peak_gradient, gradient)
        if not rate:
            return 0.0
        norm = norm or 1 / rate
        stretch = stretched / length if length > _LEAST_CURVATURE**2 * self.peak_gradient / norm else 0.0
        if stretch:
            self.curvature += regime.fresh * (bend / length / length - self.curvature)
        if self.curvature < -self.damping * norm / 2:
            self.damping = min(max(_RAISE * self.damping, _FIRST_DAMPING), _MOST_DAMPING)
        else:
            self.damping *= _LOWER
        self.damping = max(self.damping, floor)
        if uphill > 0 and not regime.noisy:
            self.momentum.restart()
        rate /= max(1.0, rate * stretch) * (1 + self.damping)
        self.value = self.momentum.move(residual, rate, regime.momentum).add_(self.value)
        bound = 2 * self.peak_gradient / (norm * max(self.damping, _LEAST_CURVATURE))
        if length > bound:
            self.value = self.value * (bound / length)
            self.momentum.restart()
        return stretch
