"""Whether g is convex in y. If it is, y is a function of x, and a refit finds the same y."""

from dataclasses import dataclass

from lightning_bilevel.derivatives import Oracle
from lightning_bilevel.implicit import curvature, linearise

_ITERATIONS = 4
"""Lanczos iterations. The untrained networks of the benchmarks show a curvature under -0.1 ‖H‖ within four."""
_NEGATIVE = 0.01
"""The fraction of ‖H‖ that a negative curvature must exceed, since a Hessian-vector product may be inexact."""
_RETEST = 8
"""The test returns each time that the run has become this many times as long."""


@dataclass
class ConvexityTest:
    convex: bool | None = None
    """None before the first test. One negative curvature settles it."""
    next_test: int = 0

    def update(self, oracle: Oracle) -> None:
        if self.convex is not False and oracle.clock >= self.next_test:
            spectrum = curvature(oracle, linearise(oracle, oracle.origin), _ITERATIONS, 0.0)
            self.convex, self.next_test = spectrum.least >= -_NEGATIVE * spectrum.norm, _RETEST * oracle.clock
