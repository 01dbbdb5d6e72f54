"""What the rules for x have in common: what they are told at each step, and what they answer."""

from typing import NamedTuple

from torch import Tensor

from lightning_bilevel.solvers.adaptive.regime import Regime


class Evidence(NamedTuple):
    loss: float
    """f on this step's batch."""
    hypergradient: Tensor | None
    """None unless the rule asked for it."""
    slope: float
    """‖v‖."""
    peak_slope: float
    lower: Regime
    upper: Regime
    trust: float
    """The share of their length that steps have after a retreat."""


class Move(NamedTuple):
    x: Tensor
    y: Tensor | None = None
    """An earlier y to go on from, in the place of this step's."""
    jump: bool = False
    """Whether the move is so large that y's momentum and λ no longer apply."""
