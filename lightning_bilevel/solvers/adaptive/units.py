"""The units of x: how far it can move before its effect on v is 2.5 times as large, or as small.

That is 0.9 for a logarithm, 2 for a logit at zero, and 0.6·x for a root, so one step size suits them all.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import vector_norm

from lightning_bilevel.derivatives import NonFinite, Oracle, Pair

FAINT = 0.05
"""A step of x is too faint to matter if it changes v by less than this share of its peak."""
_BEND, _OF_SIZE = math.log(2.5), 0.6
"""Where the effect never changes, the unit is that of a root."""
_RUNGS, _SPACING, _CLOSE = 6, 5.0, 1.5
"""The search tries so many distances, each within a factor of the one before, until one is within a smaller factor."""
_RELAXATION = 0.75
"""Keeps that search from swinging where the effect bends as the square of the distance."""
_GROWS = 1.25
"""The effect grows on a side where it becomes this many times as large within a unit."""
_DEPENDS = 0.01
"""The effect depends on y if halving y changes it by this share."""
_EACH_TIME = 3


class Unit(NamedTuple):
    size: float
    growth: int
    """The sign of the side on which x's effect on v grows, or 0 for neither."""
    strength: float
    """That effect: the norm of v's derivative."""


def measure_unit(oracle: Oracle, at: Pair, direction: Tensor, peak_slope: float, guess: float = 0.0) -> Unit:
    """The unit along a direction with entries of 0 or ±1.

    `peak_slope` is the largest ‖v‖ so far. A good `guess` keeps the cost to three Hessian products.
    """
    here = effect_along(oracle, at, direction)
    strength, size, entries = oracle.read(vector_norm(here), vector_norm(at.x * direction), direction.abs().sum())
    size /= entries**0.5

    def compare(distance: float) -> tuple[float, float]:
        """The logarithm of the factor by which the effect has changed at a distance, and its norm there."""
        try:
            there = effect_along(oracle, Pair(at.x + distance * direction, at.y), direction)
            norm, change = oracle.read(vector_norm(there), vector_norm(there - here))
        except NonFinite:
            return math.inf, 0.0
        if norm == 0:
            return math.inf, 0.0
        # Over many entries the effect grows in some and shrinks in others, which its norm would hide.
        return math.log1p(change / min(strength, norm)) if entries > 1 else abs(math.log(norm / strength)), norm

    if strength == 0:
        return Unit(_OF_SIZE * (size or 1.0), 0, 0.0)
    cautious = _OF_SIZE * min(size or 1.0, 1.0)
    distance = guess or cautious
    for _ in range(_RUNGS):
        (bend, ahead), (other, behind) = compare(distance), compare(-distance)
        stretch = min(max(_BEND / (max(bend, other) or _BEND / _SPACING), 1 / _SPACING), _SPACING)
        if 1 / _CLOSE < stretch < _CLOSE:
            growth = (1 if ahead > behind else -1) * (max(ahead, behind) > _GROWS * strength)
            return Unit(distance * stretch, growth, strength)
        distance *= stretch**_RELAXATION if 1 / _SPACING < stretch < _SPACING else stretch
    if stretch < 1:  # A kink or a wall is right at x.
        return Unit(cautious, 0, strength)
    # The effect is linear. If it also changes with y, a positive x is the coefficient of a term, and grows upwards.
    halved = effect_along(oracle, Pair(at.x, at.y / 2), direction)
    change, along = oracle.read(vector_norm(halved - here), at.x @ direction)
    growth = int(along > 0 and change > _DEPENDS * strength)
    return Unit(_OF_SIZE * (size or peak_slope / strength or 1.0), growth, strength)


def effect_along(oracle: Oracle, at: Pair, direction: Tensor) -> Tensor:
    """The derivative of v along a direction of x."""
    lower = oracle.lower(at, wrt_x=True, products=True, precise=True)
    return oracle.transposed_product(lower, Pair(direction, torch.zeros_like(at.y)))


@dataclass
class Units:
    """A `Unit` for each entry of a small x."""

    sizes: Tensor
    growth: Tensor
    strengths: Tensor
    turn: int = 0

    @classmethod
    def unknown(cls, x: Tensor) -> "Units":
        zeros = torch.zeros_like(x)
        return cls(zeros, zeros, zeros)

    def refresh(self, oracle: Oracle, at: Pair, peak_slope: float) -> None:
        """Measure every entry at the first call, and later a few in turn."""
        units = [Unit(*row) for row in torch.stack([self.sizes, self.growth, self.strengths], 1).tolist()]
        for _ in range(min(len(units), _EACH_TIME) if self.turn else len(units)):
            index, self.turn = self.turn % len(units), self.turn + 1
            along = torch.zeros_like(self.sizes)
            along[index] = 1
            found = measure_unit(oracle, at, along, peak_slope, units[index].size)
            # A unit that shrank with x would keep it from crossing zero.
            units[index] = found if found.growth else found._replace(size=max(found.size, units[index].size))
        self.sizes, self.growth, self.strengths = self.sizes.new_tensor(units).T.contiguous()
