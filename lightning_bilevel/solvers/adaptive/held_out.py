"""Whether a large x is still learning something that holds beyond the upper rows which it has seen."""

from dataclasses import dataclass, field

import torch
from torch import Tensor

from lightning_bilevel.derivatives import Oracle, Pair
from lightning_bilevel.derivatives.gradients import UpperGradient
from lightning_bilevel.implicit import hypergradient, linearise
from lightning_bilevel.numerics.conjugate_gradients import conjugate_gradients
from lightning_bilevel.numerics.statistics import Mean

_FEWEST, _MOST, _ERRORS = 4, 20, 3.0
"""A test takes 4 to 20 other batches of one pass over the upper data, and a fall of f by three standard errors."""
_TESTS, _SHORTEST_WAIT = 20, 50
"""There are up to so many in a run, at least so many steps apart."""
_SOLVE = 8, 1e-2, 0.01
"""The iterations, tolerance and damping of each linear solve."""


@dataclass
class HeldOutTest:
    """One upper batch proposes a move of x, and the next ones, whose rows had no part in it, judge it.

    Once x has fitted all that the rows have in common, their hypergradients cancel, and one batch's raises the
    others' f. That is the stopping rule of Mahsereci, Balles, Lassner and Hennig (2017), with no row set aside.
    """

    passed: bool = False
    move: list[Tensor] = field(default_factory=list)
    """Of x, and y's answer to it."""
    slopes: Mean = field(default_factory=Mean)
    next_test: int = 0

    def update(self, oracle: Oracle, at: Pair, d: UpperGradient) -> None:
        if self.move:
            self.slopes.add(*oracle.read(d.x @ self.move[0] + d.y @ self.move[1]))
            if self.slopes.count >= min(oracle.upper_batches() - 1, _MOST):
                self.passed, self.move = Mean().exceeds(self.slopes, errors=_ERRORS), []
        elif oracle.clock >= self.next_test and oracle.upper_batches() > _FEWEST:
            lower, zero = linearise(oracle, at), torch.zeros_like(at.y)
            x = -hypergradient(oracle, lower, d, *_SOLVE, solve=conjugate_gradients).x
            pull = d._replace(y=oracle.transposed_product(lower, Pair(x, zero)))
            self.move = [x, hypergradient(oracle, lower, pull, *_SOLVE, solve=conjugate_gradients).multiplier]
            self.slopes, self.next_test = Mean(), oracle.clock + max(oracle.run_length // _TESTS, _SHORTEST_WAIT)
