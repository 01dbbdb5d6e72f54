"""Whether one setting beats another by more than the noise between seeds."""

import math
from dataclasses import dataclass
from statistics import fmean

_LEVEL = 0.95
_ROUNDING = 1e-5
"""A relative difference that a device's order of summing may cause."""


@dataclass(frozen=True)
class Gain:
    """A one-sided Student's t-test at 5%, on one score for each seed. `print` it.

    Attributes:
        before: The scores under the starting values. That of a training that failed is infinite.
        after: The scores under the new values.
        name: What the scores are.
        mode: "min" or "max".
        chosen: So many of the first of `after` took part in choosing the values. They count towards the noise only.
    """

    before: tuple[float, ...]
    after: tuple[float, ...]
    name: str = "the upper loss"
    mode: str = "min"
    chosen: int = 0

    @property
    def amount(self) -> float:
        """The improvement of the mean. It is negative for a loss."""
        return (fmean(self.before) - fmean(self.after[self.chosen :])) * (-1 if self.mode == "max" else 1)

    @property
    def noise(self) -> float:
        """The standard deviation between seeds, pooled over both settings."""
        squares = sum((score - fmean(group)) ** 2 for group in self._groups() for score in group)
        return math.sqrt(squares / (self._freedom() or 1))

    @property
    def margin(self) -> float:
        """The least `amount` that noise does not explain."""
        from scipy.special import stdtrit  # Slow to import.

        error = self.noise * math.sqrt(1 / len(self.before) + 1 / (len(self.after) - self.chosen))
        size = max((abs(score) for group in self._groups() for score in group), default=0.0)
        return max(float(stdtrit(self._freedom() or 1, _LEVEL)) * error, _ROUNDING * size)

    @property
    def helped(self) -> bool:
        return self.amount > self.margin

    @property
    def harmed(self) -> bool:
        return -self.amount > self.margin

    def __str__(self) -> str:
        fresh = self.after[self.chosen :]
        trainings = "a new training" if len(fresh) == 1 else f"{len(fresh)} new trainings"
        before = f"{fmean(self.before):.4g} under the starting values"
        figures = f"In {trainings} {self.name} was {fmean(fresh):.4g}, against {before}."
        noise = f"the noise between seeds ({self.noise:.2g})"
        if self.helped:
            return f"The new values beat the starting ones by more than {noise}. {figures}"
        if self.harmed:
            return f"The new values are worse than the starting ones, by more than {noise}. {figures}"
        return f"No gain is shown: the difference is within what {noise} can explain. {figures}"

    def _groups(self) -> list[list[float]]:
        return [finite for group in (self.before, self.after) if (finite := list(filter(math.isfinite, group)))]

    def _freedom(self) -> int:
        return sum(len(group) - 1 for group in self._groups())
