"""What holds back an x that is large enough to memorise the upper data."""

from dataclasses import dataclass

from torch import Tensor
from torch.linalg import vector_norm

from lightning_bilevel.derivatives import Oracle


@dataclass
class Restraint:
    """Damps λ, and keeps x in a ball around its start. Both tighten with the entries of x per upper sample.

    The damping hides from x the directions of y that g barely determines, where the upper gradient is mostly
    sampling noise. The ball gives x a place to settle, so that a long run ends where a short one does.
    """

    crowding: float = 0.0
    """The entries of x for each upper sample, but at least 1. Zero means that x is free."""

    @property
    def active(self) -> bool:
        return self.crowding > 0

    @property
    def damping(self) -> float:
        """The least δ, as a share of ‖H‖."""
        return float(min(0.01 * self.crowding**1.5, 1.0))

    def decide(self, oracle: Oracle, asked: bool | None) -> None:
        samples = oracle.upper_samples()
        crowding = len(oracle.x) / samples if samples else 0.0
        if asked or (asked is None and len(oracle.x) >= 100 and crowding >= 0.25):
            self.crowding = max(crowding, 1.0)

    def confine(self, x: Tensor, start: Tensor, unit: float) -> Tensor:
        """The nearest point whose entries are, in root mean square, within a few units of the start."""
        radius = max(5 * self.crowding**-0.25, 2.0) * unit * len(x) ** 0.5
        away = x.sub_(start)
        return away.mul_((radius / vector_norm(away)).clamp_max(1.0)).add_(start)
