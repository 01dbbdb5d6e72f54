"""Whether x has kept a network from learning. A dead network has no hypergradient, and no weaker x revives it."""

import math

from torch import Tensor

from lightning_bilevel.derivatives import OUTSIDE_DOMAIN, Oracle, Pair
from lightning_bilevel.implicit.curvature import curvature
from lightning_bilevel.implicit.newton import linearise
from lightning_bilevel.implicit.scale import measure_scale
from lightning_bilevel.numerics.power import unit

_SHRUNK, _INSENSITIVE = 0.25, 0.01
_ROUND = 0.3
"""A penalty that swamps H makes it round: along a random direction it has this fraction of its norm."""
_STRIDE, _STRIDES, _SWAMPED = 2.0, 25, 0.5
"""x weakens by 2 units at a time, at most 25 times, for as long as that halves ‖H‖."""
_ITERATIONS = 4


def has_collapsed(oracle: Oracle, start: Pair) -> bool:
    """Whether ‖y‖ is down to 25% of its start or, as with dead ReLUs, the median |∂f/∂yᵢ| to 1%."""
    size, first_size = oracle.read(oracle.y.norm(), start.y.norm())
    return size < _SHRUNK * first_size or sensitivity(oracle) < _INSENSITIVE * sensitivity(oracle, start)


def x_below_dominance(oracle: Oracle, norm: float, first_norm: float) -> Tensor | None:
    """If a penalty makes up nearly all of ‖H‖, which is about `norm`: the x at which it stops doing so.

    y is then all but pinned, and the hypergradient is lost in the noise of the batches. Weights on the data also shrink
    H as they weaken, but they leave it rounder, where a penalty leaves it less round.
    """
    if not (typical := _typical_at(oracle, oracle.x)) > _ROUND * norm:
        return None
    scale, x = measure_scale(oracle, oracle.origin, first_norm), oracle.x
    norm = greatest = _norm_at(oracle, x)
    for _ in range(_STRIDES if scale.growth.any() else 0):
        weaker = oracle.geometry.project(scale.move(x, -_STRIDE * scale.growth))
        if not (less := _norm_at(oracle, weaker)) < _SWAMPED * norm:
            return x if x is not oracle.x and _typical_at(oracle, x) / typical < norm / greatest else None
        x, norm = weaker, less
    return None  # x merely scales g.


def _typical_at(oracle: Oracle, x: Tensor) -> float:
    """‖Hw‖ for one random unit vector."""
    image = oracle.product(linearise(oracle, Pair(x, oracle.y)), unit(oracle.normal(oracle.y, "swamping")))
    return oracle.read(image.y.norm())[0]


def _norm_at(oracle: Oracle, x: Tensor) -> float:
    try:
        return curvature(oracle, linearise(oracle, Pair(x, oracle.y)), _ITERATIONS, 0.0).norm
    except OUTSIDE_DOMAIN:
        return math.inf


def sensitivity(oracle: Oracle, at: Pair | None = None) -> float:
    return oracle.read(oracle.upper(at).y.abs().median())[0]
