"""Whether a problem is deterministic or stochastic."""

from dataclasses import dataclass, field

import torch
from torch import Tensor

from lightning_bilevel.derivatives import Oracle, Pair

_RETEST = 8
"""The test returns each time that the run has become this many times as long."""


@dataclass
class NoiseTest:
    """Finds noise, from batches or from a loss's own randomness, by evaluating one point in two successive steps."""

    in_lower: bool = False
    in_either: bool = False
    point: list[Tensor] = field(default_factory=list)
    figures: list[float] = field(default_factory=list)
    """g, ‖∇_y g‖ and f at that point."""
    next_test: int = 0

    def update(self, oracle: Oracle, with_upper: bool) -> None:
        """Call at the start of each step."""
        if self.point:
            now = _figures(oracle, Pair(*self.point), with_upper)
            dtype = oracle.precision.autocast or oracle.y.dtype
            self.in_lower = _differ(self.figures[:2], now[:2], dtype)
            self.in_either, self.point = self.in_either or _differ(self.figures, now, dtype), []
        elif not self.in_lower and oracle.clock >= self.next_test:
            self.figures = _figures(oracle, oracle.origin, with_upper)
            self.point, self.next_test = list(oracle.origin), _RETEST * (oracle.clock + 1)


def _differ(before: list[float], now: list[float], dtype: torch.dtype) -> bool:
    """Whether figures differ by more than the rounding of a sum taken in another order."""
    tolerance = 1e-9 if dtype == torch.float64 else max(1e-4, torch.finfo(dtype).eps / 2)
    return any(abs(a - b) > tolerance * max(abs(a), abs(b)) for a, b in zip(before, now, strict=True))


def _figures(oracle: Oracle, point: Pair, upper: bool) -> list[float]:
    lower = oracle.lower(point)
    norm = lower.feasibility if lower.smooth is None else lower.smooth.gradient.norm()
    return oracle.read(lower.value, norm, *([oracle.upper_value(point)] if upper else []))
