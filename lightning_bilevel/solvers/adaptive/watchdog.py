"""f as the judge: its mean over windows of steps, and the point to go back to."""

from dataclasses import dataclass, field

from torch import Tensor

from lightning_bilevel.derivatives import Oracle
from lightning_bilevel.numerics.statistics import Mean
from lightning_bilevel.solvers.adaptive.upper import Move

_WINDOWS, _SHORTEST = 50, 4
"""A run is cut into about this many windows, of at least this many steps."""
_ASSUMED_LENGTH = 1000
"""Of a run whose end is unknown, until it is half as long."""


@dataclass
class Watchdog:
    """Lets f wander, but keeps a point from which the run can go on (Chamberlain, Powell and others, 1982)."""

    window: Mean = field(default_factory=Mean)
    start: list[Tensor] = field(default_factory=list)
    """The first x and y."""
    first: float = 0.0
    """f there."""
    least: float = 0.0
    """The lowest mean of a window."""
    point: list[Tensor] = field(default_factory=list)
    """The x and y that were kept last."""
    level: Mean = field(default_factory=Mean)
    """f there."""
    returns: int = 0
    saw_start: bool = True
    """False for a run taken over from an earlier format, whose first y is not known."""

    @property
    def progress(self) -> float:
        return abs(self.first - self.least)

    @property
    def scale(self) -> float:
        """What a change of f is measured against. Its size serves where y came already trained."""
        return max(self.progress, abs(self.least))

    @property
    def better_point(self) -> list[Tensor]:
        """The kept point, or the start if f was lower there."""
        return self.point if self.point and self.level.value <= self.first else self.start

    def observe(self, oracle: Oracle, loss: float) -> Mean | None:
        """The mean of a window, at the step that ends it."""
        if not self.start:
            self.start, self.first, self.least = list(oracle.origin), loss, loss
        self.window.add(loss)
        if self.window.count < max(_SHORTEST, run_length(oracle) // _WINDOWS):
            return None
        level, self.window = self.window, Mean()
        self.least = level.value if self.least == self.first else min(self.least, level.value)
        return level

    def keep(self, oracle: Oracle, level: Mean) -> None:
        self.point, self.level = list(oracle.origin), level

    def go_back(self) -> Move:
        self.window, self.returns = Mean(), self.returns + 1
        x, y = self.point or self.start
        return Move(x, y, jump=True)


def run_length(oracle: Oracle) -> int:
    if oracle.horizon is not None and oracle.clock < oracle.horizon:
        return oracle.horizon
    return max(_ASSUMED_LENGTH, 2 * oracle.clock)


def share_done(oracle: Oracle) -> float:
    return oracle.clock / run_length(oracle)
