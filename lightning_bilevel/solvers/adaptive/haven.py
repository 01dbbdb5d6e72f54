"""The way back when x has gone where the lower loss has no minimum."""

from dataclasses import dataclass

from torch import Tensor

from lightning_bilevel.derivatives import Pair
from lightning_bilevel.solvers.adaptive.descent import Descent


@dataclass
class Haven:
    """The point where x began to move. Shorter steps of y cannot mend a bad x, so the run starts again from here."""

    point: Tensor | None = None
    slope: float = 0.0
    retreats: int = 0
    caution: float = 1.0
    """The share of its usual size that x's step has."""

    def mark(self, point: Pair, descent: Descent) -> None:
        self.point, self.slope, self.retreats = point.joined(), descent.peak_slope, descent.retreats

    def is_needed(self, descent: Descent) -> bool:
        """Whether ‖v‖ has exploded although step after step was taken back."""
        lost = descent.retreats >= self.retreats + 6 and descent.slope > 1e3 * self.slope
        return lost and self.point is not None and self.caution > 1e-6 and not descent.noisy

    def enter(self, like: Pair) -> Pair:
        assert self.point is not None
        point, self.point, self.caution = like.like(self.point), None, self.caution / 30
        return point
