"""Where the runs begin."""

import torch
from scipy.stats.qmc import Sobol
from torch import Tensor

from lightning_bilevel.derivatives import Pair, Problem
from lightning_bilevel.derivatives.blocks import Level

_REACH = 3.0
"""On a side without a bound, an entry ranges this many times its size, or this far, beyond the module's own value."""
_VERTICES = 0.25
"""The share of the starts that are vertices of the box. A solution on one may have no basin inside."""


def ranges(problem: Problem, level: Level, own: Tensor) -> tuple[Tensor, Tensor]:
    """A finite box for one level, whose entries are at `own`."""
    own = problem.region.clamp(level, own)
    low, high = own - _REACH * own.abs().clamp_min(1), own + _REACH * own.abs().clamp_min(1)
    if (box := problem.region.hulls.get(level)) is None:
        return low, high
    return box.low.where(box.low.isfinite(), low), box.high.where(box.high.isfinite(), high)


def draw_starts(problem: Problem, count: int, seed: int) -> list[Pair]:
    """The module's own point, and then a Sobol sequence, of which the last points are rounded to vertices."""
    own = Pair(problem.x.read(), problem.y.read())
    low, high = map(torch.cat, zip(ranges(problem, "upper", own.x), ranges(problem, "lower", own.y), strict=True))
    shares = torch.from_numpy(Sobol(len(low), seed=seed).random_base2(count.bit_length())[1:count]).to(low)
    shares[len(shares) - int(_VERTICES * count) :].round_()
    points = (own.like(low.lerp(high, share)) for share in shares)
    region = problem.region
    with torch.no_grad():
        return [own, *(Pair(region.prox("upper", x, 0.0), region.prox("lower", y, 0.0)) for x, y in points)]
