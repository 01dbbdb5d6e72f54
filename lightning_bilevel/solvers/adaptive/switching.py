"""When FRG hands over to TMG, and when it takes over again."""

import math
from dataclasses import dataclass

from torch import Tensor
from torch.linalg import vector_norm

_MEMORY, _MEMORY_SHARE = 10, 0.2
"""Under noise, v is averaged over this many steps plus this share of those so far."""
_LOST, _NOISE = 2.0, 3.0
"""Feasibility is lost above this many tolerances plus this many times the noise of that average."""
_FIRST_STAY, _LENGTHENING = 25, 4
"""The least number of steps in FRG. It grows by this factor at each return."""
_SPAN, _STALLED = 50, 0.9
"""FRG has stalled when the mean of ‖v‖ over this many steps keeps this share of that over the span before."""


@dataclass
class FeasibilityTest:
    """Measures ‖v‖ without the noise of minibatches, and sees when it stops falling."""

    mean_v: Tensor | None = None
    """Noise cancels in a mean of v, where it never would in a mean of ‖v‖."""
    square_slope: float = 0.0
    """The running mean of ‖v‖²."""
    opens_at: int = _FIRST_STAY
    total: float = 0.0
    """The sum of ‖v‖ over the present span."""
    earlier_total: float = math.inf
    stalled: bool = False

    def measure(self, v: Tensor, steps: int, noisy: bool) -> Tensor:
        if noisy:
            self.mean_v = v if self.mean_v is None else self.mean_v.lerp(v, _freshness(steps))
        norm: Tensor = vector_norm(self.mean_v if noisy else v)
        return norm

    def observe(self, slope: float, steps: int) -> None:
        self.square_slope += (slope * slope - self.square_slope) * _freshness(steps)
        self.total += slope
        if (steps + 1) % _SPAN == 0:
            self.stalled, self.earlier_total, self.total = self.total > _STALLED * self.earlier_total, self.total, 0.0

    def is_lost(self, feasibility: float, tolerance: float, steps: int) -> bool:
        noise = 0.0 if self.mean_v is None else math.sqrt(self.square_slope * _freshness(steps) / 2)
        return feasibility > _LOST * tolerance + _NOISE * noise

    def close(self, steps: int, returns: int) -> None:
        """Note a return to FRG."""
        self.opens_at = steps + _FIRST_STAY * _LENGTHENING**returns
        self.total, self.earlier_total, self.stalled = math.inf, math.inf, False


def _freshness(steps: int) -> float:
    return 1 / (_MEMORY + _MEMORY_SHARE * steps)
