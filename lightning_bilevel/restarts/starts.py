"""Where the runs begin."""

import torch
from scipy.stats.qmc import LatinHypercube
from torch import Tensor

from lightning_bilevel.derivatives import Pair, Problem
from lightning_bilevel.derivatives.blocks import Level

_REACH = 3.0
"""On a side without a bound, an entry ranges this many times its size, or this far, beyond the module's own value."""
_ON_A_BOUND = 0.125
"""The share of the starts that an entry has on each of its bounds, where solutions often lie."""


def ranges(problem: Problem, level: Level, own: Tensor) -> tuple[Tensor, Tensor]:
    """A finite box for one level, whose entries are at `own`."""
    own = problem.region.clamp(level, own)
    low, high = own - _REACH * own.abs().clamp_min(1), own + _REACH * own.abs().clamp_min(1)
    if (box := problem.region.hulls.get(level)) is None:
        return low, high
    return box.low.where(box.low.isfinite(), low), box.high.where(box.high.isfinite(), high)


def draw_starts(problem: Problem, count: int, seed: int) -> list[Pair]:
    """The module's own point, and then a Latin hypercube that reaches beyond the bounds and is projected onto them."""
    own = Pair(problem.x.read(), problem.y.read())
    low, high = map(torch.cat, zip(ranges(problem, "upper", own.x), ranges(problem, "lower", own.y), strict=True))
    shares = torch.from_numpy(LatinHypercube(len(low), seed=seed).random(count - 1)).to(low)
    points = (own.like(low.lerp(high, (share - _ON_A_BOUND) / (1 - 2 * _ON_A_BOUND))) for share in shares)
    region = problem.region
    with torch.no_grad():
        return [own, *(Pair(region.prox("upper", x, 0.0), region.prox("lower", y, 0.0)) for x, y in points)]
