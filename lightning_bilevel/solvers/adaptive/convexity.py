"""Whether g is convex in y. If it is, y is a function of x, and a refit finds the same y."""

from contextlib import suppress
from dataclasses import dataclass

from lightning_bilevel.derivatives import OUTSIDE_DOMAIN, Oracle, Pair
from lightning_bilevel.implicit import is_convex_at

_RETEST = 8
"""The test returns each time that the run has become this many times as long."""
_SHRUNK = 0.1
"""A network that fits its data looks convex where it is. At this multiple of y its saddle at zero shows."""


@dataclass
class ConvexityTest:
    convex: bool | None = None
    """None before the first test. One negative curvature settles it."""
    next_test: int = 0

    def update(self, oracle: Oracle) -> None:
        if self.convex is not False and oracle.clock >= self.next_test:
            self.convex, self.next_test = is_convex_at(oracle, oracle.origin), _RETEST * oracle.clock
            shrunk = oracle.geometry.admit(Pair(oracle.x, _SHRUNK * oracle.y))
            with suppress(*OUTSIDE_DOMAIN):
                self.convex = self.convex and is_convex_at(oracle, shrunk)
