"""Tells a run that is exploding from one that merely has far to go."""

from dataclasses import dataclass

_LOSS, _SLOPE = 1e4, 1e2
"""How many times |f| and ‖v‖ must both have grown. The second is the root of the first, as for two quadratics."""
_SIZE = 1e9
"""Or how many times 1 + ‖z‖ must have grown."""


class Explosion(Exception):
    """The message says what has grown."""


@dataclass
class DivergenceTest:
    """Compares each step with the largest figures of the points that were judged sound."""

    loss: float = 0.0
    slope: float = 0.0
    size: float = 0.0
    explosions: int = 0

    def accept(self, loss: float, slope: float, size: float) -> None:
        self.loss, self.slope, self.size = max(self.loss, abs(loss)), max(self.slope, slope), self.size or 1 + size

    def check(self, loss: float, slope: float, size: float) -> None:
        if not (self.loss and self.slope):
            self.accept(loss, slope, size)
        if abs(loss) > _LOSS * self.loss and slope > _SLOPE * self.slope:
            raise Explosion(f"the upper loss has reached {loss:.3g}, and the lower loss's slope {slope:.3g}")
        if size > _SIZE * self.size:
            raise Explosion(f"the norm of the parameters has reached {size:.3g}")
