"""Where x may go, and in what units."""

from dataclasses import dataclass, field

from torch import Tensor

from lightning_bilevel.derivatives import Oracle, Pair
from lightning_bilevel.implicit import Scale, measure_scale
from lightning_bilevel.implicit.scale import FEW
from lightning_bilevel.solvers.adaptive.held_out import HeldOutTest
from lightning_bilevel.solvers.adaptive.watchdog import Watchdog

_REMEASURE = 0.9
"""The scale of a few entries is measured again after a move of this many units."""
_LARGE, _LEAST_PER_SAMPLE = 100, 0.25
"""x is held back when dim(x) ≥ 100 and dim(x) ≥ n/4, for n upper samples."""
_DAMPING, _RADIUS = 0.01, 2.5
"""With c = max(dim(x)/n, 1): δ ≥ 0.01 c^1.5 ‖H‖, and x's root mean square move is at most 2.5 c^-¼ units, or 1."""


@dataclass
class Coordinates:
    """The units of `Scale`, the module's bounds, and early regularisation of an x that could memorise the upper data.

    That regularisation has two parts. Tikhonov damping of λ hides the directions of y that g barely determines, where
    the upper gradient is mostly sampling noise. A ball around x's start makes a long run end where a short one does.
    Neither acts while rows that were held out of a move confirm it.
    """

    scale: Scale = field(default_factory=Scale)
    measured_at: Tensor | None = None
    x_per_sample: float = 0.0
    """The entries of x for each upper sample, or zero if x is not held back."""
    centre: Tensor | None = None
    held_out: HeldOutTest = field(default_factory=HeldOutTest)

    @property
    def damping(self) -> float:
        return 0.0 if self.held_out.passed else float(min(_DAMPING * self.x_per_sample**1.5, 1.0))

    def decide(self, oracle: Oracle, hold_back: bool | None) -> None:
        samples = oracle.upper_samples()
        x_per_sample = len(oracle.x) / samples if samples else 0.0
        if hold_back or (hold_back is None and len(oracle.x) >= _LARGE and x_per_sample >= _LEAST_PER_SAMPLE):
            self.x_per_sample, self.centre = max(x_per_sample, 1.0), oracle.x if self.centre is None else self.centre

    def gradient(
        self, oracle: Oracle, at: Pair, hypergradient: Tensor, first_norm: float, watchdog: Watchdog
    ) -> Tensor:
        """The part of a hypergradient that a step can follow, per unit."""
        if self.measured_at is None or (self._is_renewed(oracle) and self._is_stale(oracle, self.measured_at)):
            self.scale, self.measured_at = measure_scale(oracle, at, first_norm, watchdog.lower_scale), at.x
        return self.scale.gradient(at.x, oracle.geometry.downhill(at.x, hypergradient))

    def move(self, oracle: Oracle, step: Tensor) -> Tensor:
        """x after a step in units."""
        x = self.scale.move(oracle.x, step)
        self.centre = x if self.held_out.passed else self.centre
        return oracle.geometry.project(x if self.centre is None else self._confine(self.centre, oracle.x, x))

    def _is_renewed(self, oracle: Oracle) -> bool:
        """The moments of Adam and the size of the ball rest on one scale, which therefore stays once x matters."""
        return (len(oracle.x) <= FEW and self.centre is None) or self.scale.is_weak

    def _is_stale(self, oracle: Oracle, measured_at: Tensor) -> bool:
        """Far from where it was measured, a weak x may matter, and a logit may grow on the other side."""
        (distance,) = oracle.read(self.scale.between(measured_at, oracle.x).abs().max())
        return distance > (0.0 if self.scale.provisional else _REMEASURE)

    def _confine(self, centre: Tensor, before: Tensor, x: Tensor) -> Tensor:
        """The nearest point in the ball, which is never too small for the x `before`."""
        radius = max(_RADIUS * self.x_per_sample**-0.25, 1.0) * len(x) ** 0.5
        away, room = self.scale.between(centre, x), self.scale.between(centre, before).norm().clamp_min(radius)
        return self.scale.move(centre, away.mul_((room / away.norm()).clamp_max(1.0)))
