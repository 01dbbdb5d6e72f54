"""f as a function of x alone, with y at the nearby minimum of g."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from lightning_bilevel.derivatives import LowerGradient, Oracle, Pair
from lightning_bilevel.implicit.curvature import leave_saddle
from lightning_bilevel.implicit.newton import solve_lower

PASSES = 400
"""The budget for finding y to full precision."""
_ESCAPES = 3
"""From saddles of g, at one x."""
_POLLED = 10
"""A compass search is affordable for up to this many entries."""


class Response(NamedTuple):
    lower: LowerGradient
    loss: float
    """f there, or infinity if y did not reach a minimum."""


def respond(
    oracle: Oracle, start: Pair, below: float = math.inf, tolerance: float = 0.0, passes: int = PASSES
) -> Response:
    """y's response to `start.x`. Only one whose f is `below` a bar is worth the check for a saddle."""
    for _ in range(_ESCAPES):
        lower, converged = solve_lower(oracle, start, passes, tolerance)
        if not converged:
            break
        (loss,) = oracle.read(oracle.upper_value(lower.point))
        if loss >= below or (escape := leave_saddle(oracle, lower)) is None:
            return Response(lower, loss)
        start = escape
    return Response(lower, math.inf)


def compass(oracle: Oracle, x: Tensor, distances: tuple[float, ...]) -> Iterator[Tensor]:
    """The points within the bounds at which one entry of a small x has moved by a fraction of its size, or of 1."""
    for index in range(len(x) if len(x) <= _POLLED else 0):
        for side in (1, -1):
            last = x
            for distance in distances:
                moved = x.clone()
                moved[index] += side * distance * x[index].abs().clamp_min(1)
                if not torch.equal(moved := oracle.geometry.project(moved), last):
                    yield (last := moved)
