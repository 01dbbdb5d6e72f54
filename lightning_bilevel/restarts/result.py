"""What `multistart` found."""

from dataclasses import dataclass
from typing import Any

from lightning_bilevel.callbacks.course import describe
from lightning_bilevel.certificate import Certificate
from lightning_bilevel.errors import BilevelError


@dataclass(frozen=True)
class LocalSolution:
    """A point at which one or more runs ended.

    Attributes:
        module: A fitted copy that holds the point.
        upper_loss: f there.
        lower_loss: g there.
        certificate: Whether it is a local solution.
        undercut: Whether another y was found to have a lower g at this x, so that y is only a local minimum.
        runs: How many runs ended here.
    """

    module: Any
    upper_loss: float
    lower_loss: float
    certificate: Certificate
    undercut: bool
    runs: int


@dataclass(frozen=True)
class Multistart:
    """`print` it.

    Attributes:
        solutions: The distinct certified points, by rising f. Those that are undercut come last.
        unsolved: The distinct ends that the certificate did not pass, by rising f.
        failures: The error of each run that began outside a loss's domain or diverged.
    """

    solutions: list[LocalSolution]
    unsolved: list[LocalSolution]
    failures: list[str]

    @property
    def best(self) -> Any:
        """The module of the first solution.

        Raises:
            BilevelError: If no run was certified.
        """
        if not self.solutions:
            raise BilevelError(f"{self._none_solved()} `unsolved` holds the points that the runs reached.")
        return self.solutions[0].module

    def __str__(self) -> str:
        runs = sum(end.runs for end in self.solutions + self.unsolved) + len(self.failures)
        count = len(self.solutions)
        solutions = "1 local solution" if count == 1 else f"{count} local solutions"
        lines = [f"{runs} runs reached {solutions}." if count else self._none_solved()]
        lines += [f"{'f':>14}{'g':>14}  runs  x", *map(_line, self.solutions)] if count else []
        if any(end.undercut for end in self.solutions):
            lines.append("* The lower loss has a lower minimum at this x, so the point ranks last whatever its f.")
        if count and (unsolved := sum(end.runs for end in self.unsolved)):
            lines.append(f"Not certified: {unsolved} of the runs. `unsolved` holds their ends.")
        if self.failures:
            lines.append(f"Failed: {len(self.failures)} of the runs. The first error: {self.failures[0]}")
        return "\n".join([*lines, "A lower solution may lie where no start led."] if count else lines)

    def _none_solved(self) -> str:
        verdict = self.unsolved[0].certificate.verdict
        return f"No run ended at a certified solution. The verdict on the end with the lowest f: {verdict}"


def _line(end: LocalSolution) -> str:
    x = ", ".join(f"{name} = {describe(value)}" for name, value in end.module.upper_values().items())
    return f"{end.upper_loss:14.6g}{end.lower_loss:14.6g}{end.runs:6}  {x}{' *' if end.undercut else ''}"
