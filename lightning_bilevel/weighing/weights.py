"""The weights as a function of x, and the step of x from the influences of one round."""

from dataclasses import dataclass

import torch
from torch import Tensor

_OPEN = 2.0
"""A sample's weight is sigmoid(2 + x): it can fall to nothing, but hardly rise. Rising fits the validation set."""
_TRAVEL, _LONGEST = 15.0, 1.25
"""How far x can go in a training at a typical influence, and in one step."""
_SLOPE_RATE = 0.5
_GROUP_TRAVEL, _GROUP_LONGEST, _GROUP_RANGE = 8.0, 0.5, 6.0
"""The same for the logarithm of a group's share, which also stays within 6 of the others' mean."""


@dataclass
class Weights:
    """One entry for each sample or group.

    Attributes:
        is_broken: Whether a loss was not finite. Such a sample is never drawn.
        hardness: The standardised rank of how hard each sample was, when it was last scored.
        slope: What all samples share: whether hard ones help or harm.
    """

    is_grouped: bool
    x: Tensor
    is_broken: Tensor
    hardness: Tensor
    slope: float = 0.0

    @staticmethod
    def start(count: int, is_grouped: bool) -> "Weights":
        x = torch.zeros(count, dtype=torch.float64)
        return Weights(is_grouped, x, x.bool(), x.clone())

    def factors(self) -> Tensor:
        """What the user's own weights are multiplied by."""
        return (
            self.x.exp() if self.is_grouped else (_OPEN + self.x + self.slope * self.hardness).sigmoid()
        ) * ~self.is_broken

    def step(self, units: Tensor, influence: Tensor, hardness: Tensor, mass: Tensor, visits: float) -> None:
        """`visits` is how often each unit is scored in the whole training."""
        finite = influence.isfinite() & hardness.isfinite()
        units, influence, hardness = units[finite], influence[finite], hardness[finite]
        shares = (mass * self.factors())[units]
        if len(units) < 2 or not shares.any():
            return
        if self.is_grouped:  # More of one is less of the others.
            influence = influence - shares @ influence / shares.sum()
        influence = influence / influence.square().mean().sqrt().clamp_min(1e-300)
        if self.is_grouped:
            self.x[units] += min(_GROUP_TRAVEL / visits, _GROUP_LONGEST) * influence.clamp(-3, 3)
            self.x = (self.x - self.x.mean()).clamp(-_GROUP_RANGE, _GROUP_RANGE)
            return
        ranks = hardness.argsort(stable=True).argsort().double()
        self.hardness[units] = ranks = (ranks - ranks.mean()) / ranks.std()
        self.slope += _SLOPE_RATE * float((self.factors()[units] * influence * ranks).mean())
        self.x[units] += min(_TRAVEL / visits, _LONGEST) * influence
