"""A global search of the lower loss at one x."""

import math
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

import torch
from scipy.optimize import dual_annealing
from torch import Tensor

from lightning_bilevel.derivatives import OUTSIDE_DOMAIN, Oracle, Pair
from lightning_bilevel.implicit import solve_lower
from lightning_bilevel.implicit.response import PASSES
from lightning_bilevel.numerics.rounding import root_epsilon

_EVALUATIONS = 1000
_NUDGE = 0.01
"""A fall of g is measured against g itself, and against its change over this fraction of the way across the box."""


def anneal(oracle: Oracle, low: Tensor, high: Tensor, seed: int) -> Tensor:
    """The y with the lowest g that simulated annealing finds in a box."""
    y = oracle.y
    low, high = low.minimum(y), high.maximum(y)
    if not (free := low < high).any():
        return y

    def filled(entries: Any) -> Tensor:
        return y.masked_scatter(free, torch.as_tensor(entries).to(y))

    start, box = y[free].tolist(), torch.stack([low, high], 1)[free].tolist()
    options = {"x0": start, "maxfun": _EVALUATIONS, "seed": seed, "no_local_search": True}
    return filled(dual_annealing(lambda entries: _value(oracle, filled(entries)), box, **options).x)


def undercut(oracle: Oracle, candidates: Iterable[Tensor], widths: Tensor) -> Pair | None:
    """A minimum of g that is clearly lower than the oracle's own, if a descent from some candidate for y finds one."""
    here = _value(oracle, oracle.y)
    changes = (abs(_value(oracle, oracle.y + side * _NUDGE * widths) - here) for side in (1, -1))
    bar = here - root_epsilon(oracle.y) * (abs(here) + max(filter(math.isfinite, changes), default=0.0))
    for y in candidates:
        with suppress(*OUTSIDE_DOMAIN):
            found = solve_lower(oracle, Pair(oracle.x, y), PASSES).lower
            if oracle.read(found.value)[0] < bar:
                return found.point
    return None


def _value(oracle: Oracle, y: Tensor) -> float:
    try:
        return oracle.read(oracle.lower_value(oracle.geometry.admit(Pair(oracle.x, y))))[0]
    except OUTSIDE_DOMAIN:
        return math.inf
