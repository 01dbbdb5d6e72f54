"""What holds back an x that is large enough to memorise the upper data."""

from dataclasses import dataclass

from torch import Tensor
from torch.linalg import vector_norm

from lightning_bilevel.derivatives import Oracle

_LARGE, _CROWDED = 100, 0.25
"""x is held back from this many entries, and this many for each upper sample."""
_DAMPING = 0.01
"""The least δ over ‖H‖, at one entry for each upper sample."""
_RADIUS, _LEAST_RADIUS = 2.5, 1.0
"""Of the ball, in units of x and root mean square: at one entry for each upper sample, and at any number."""
_GROWING, _SHRINKING = 1.5, -0.25
"""The powers of the entries for each upper sample that δ and the radius follow."""


@dataclass
class Restraint:
    """Tikhonov damping of λ, and a ball around x's start. Both tighten with the entries of x per upper sample.

    The damping hides from x the directions of y that g barely determines, where the upper gradient is mostly
    sampling noise. The ball gives x a place to settle, so that a long run ends where a short one does.
    """

    crowding: float = 0.0
    """The entries of x for each upper sample, but at least 1. Zero means that x is free."""
    centre: Tensor | None = None
    radius: float = 0.0

    @property
    def active(self) -> bool:
        return self.crowding > 0

    @property
    def damping(self) -> float:
        return float(min(_DAMPING * self.crowding**_GROWING, 1.0))

    def decide(self, oracle: Oracle, asked: bool | None) -> None:
        samples = oracle.upper_samples()
        crowding = len(oracle.x) / samples if samples else 0.0
        if asked or (asked is None and len(oracle.x) >= _LARGE and crowding >= _CROWDED):
            self.crowding, self.centre = max(crowding, 1.0), oracle.x if self.centre is None else self.centre

    def confine(self, oracle: Oracle, x: Tensor, unit: Tensor | float) -> Tensor:
        """The nearest point in the ball, which is never too small for the x at which it is first used."""
        if self.centre is None or not self.active:
            return x
        if not self.radius:
            (present,) = oracle.read(vector_norm((oracle.x - self.centre) / unit))
            self.radius = max(present, max(_RADIUS * self.crowding**_SHRINKING, _LEAST_RADIUS) * len(x) ** 0.5)
        away = x - self.centre
        length = vector_norm(away / unit) if isinstance(unit, Tensor) else vector_norm(away) / unit
        return away.mul_((self.radius / length).clamp_max(1.0)).add_(self.centre)
