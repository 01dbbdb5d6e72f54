"""The mean of a noisy series, and how far it can be trusted."""

import math
from dataclasses import dataclass


@dataclass
class Mean:
    """The error comes from successive differences (von Neumann, 1941), so a smooth trend does not count as noise."""

    count: int = 0
    value: float = 0.0
    latest: float = 0.0
    squares: float = 0.0
    """The sum of the squared differences."""

    def add(self, number: float) -> None:
        self.squares += (number - self.latest) * (number - self.latest) if self.count else 0.0
        self.count += 1
        self.value += (number - self.value) / self.count
        self.latest = number

    @property
    def error(self) -> float:
        """The standard error of `value`."""
        return math.sqrt(self.squares / (2 * (self.count - 1) * self.count)) if self.count > 1 else 0.0

    def exceeds(self, other: "Mean", by: float = 0.0, errors: float = 2.0) -> bool:
        """Whether this mean is above the other by more than `by` plus `errors` standard errors."""
        return self.value - other.value > by + errors * math.hypot(self.error, other.error)
