"""What a rule for x is."""

from abc import ABC, abstractmethod

from torch import Tensor

from lightning_bilevel.derivatives import Oracle, Pair
from lightning_bilevel.implicit import Scale
from lightning_bilevel.numerics.statistics import Mean
from lightning_bilevel.solvers.adaptive.coordinates import Coordinates
from lightning_bilevel.solvers.adaptive.watchdog import Watchdog


class Loop(ABC):
    """A rule moves x either beside the ordinary steps of y, in `step`, or by `solve` in their place."""

    wants_hypergradient = False
    """Whether the next ordinary step should track λ."""
    has_rounds = True
    """Whether x takes few, long steps. λ starts afresh after each, and y's failing to follow rejects it."""

    def solve(self, oracle: Oracle, watchdog: Watchdog, coordinates: Coordinates, first_norm: float) -> Pair | None:
        """The next x and y, or None for an ordinary step."""
        return None

    def step(
        self, oracle: Oracle, gradient: Tensor | None, level: Mean | None, watchdog: Watchdog, scale: Scale
    ) -> Tensor | None:
        """The step of x in units, if any. `level` is the mean of f, at the end of a window."""
        return None

    @abstractmethod
    def reject(self, oracle: Oracle) -> None:
        """Learn that the latest moves of x were taken back."""


def worth_of_weakening(gradient: Tensor, weakens: Tensor, worthwhile: float) -> Tensor:
    """The squared ratio of the decrease of f that a unit of weakening predicts to a `worthwhile` one.

    A tracked λ misses the flat directions in which a model overfits, so its hypergradient nearly always favours less
    regularisation. y also answers a weaker x slowly, and f shows the harm only much later.
    """
    return ((gradient * weakens).abs().sum() / worthwhile).square().nan_to_num(0.0)
