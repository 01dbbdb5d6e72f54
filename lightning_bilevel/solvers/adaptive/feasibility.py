"""When FRG hands over to TMG, and when it takes over again."""

import math
from dataclasses import dataclass

from torch import Tensor

from lightning_bilevel.numerics.sketch import sketch

_MEMORY, _MEMORY_GROWTH = 10, 0.2
"""Under noise, v is averaged over 10 + 0.2 k steps at step k."""
_LOST, _ERRORS = 2.0, 3.0
"""Feasibility is lost above this many tolerances plus this many standard errors of that mean."""
_FIRST_STAY, _LENGTHENING = 25, 4
"""The least number of steps in FRG, and the factor by which it grows at each return."""
_PATIENCE = 50
"""Without noise, FRG has stalled if this many further steps have not reached the tolerance."""


@dataclass
class FeasibilityTest:
    """Measures ‖v‖ without the noise of minibatches."""

    value: float = math.inf
    mean_v: Tensor | None = None
    """Noise cancels in a mean of v, where it never would in a mean of ‖v‖. Only its norm counts, so it is a sketch."""
    mean_square: float = 0.0
    """The running mean of ‖v‖²."""
    opens_at: int = _FIRST_STAY
    """The first step at which TMG may begin."""

    def average(self, v: Tensor, norm: float, steps: int, noisy: bool) -> Tensor:
        """The vector whose norm is the next `value`."""
        self.mean_square += (norm * norm - self.mean_square) * _weight(steps)
        if not noisy:
            return v
        v = sketch(v)
        # An older checkpoint holds the whole mean.
        self.mean_v = v if self.mean_v is None else sketch(self.mean_v).lerp(v, _weight(steps))
        return self.mean_v

    def has_stalled(self, steps: int) -> bool:
        return steps >= self.opens_at + _PATIENCE

    def is_lost(self, tolerance: float, steps: int) -> bool:
        error = 0.0 if self.mean_v is None else math.sqrt(self.mean_square * _weight(steps) / 2)
        return self.value > _LOST * tolerance + _ERRORS * error

    def close(self, steps: int, returns: int) -> None:
        """Note a return to FRG."""
        self.opens_at = steps + _FIRST_STAY * _LENGTHENING**returns


def _weight(steps: int) -> float:
    return 1 / (_MEMORY + _MEMORY_GROWTH * steps)
