"""Whether a problem is deterministic or stochastic, and every setting that follows from that."""

from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from torch import Tensor

from lightning_bilevel.derivatives import Oracle, Pair

_RETEST = 8
"""The test for noise returns each time that the run has become this many times as long."""
_RAMP = 0.7
"""The closing share of a stochastic run over which y's rate falls to zero."""
_HALF_LIFE = 500
"""In a run of unknown length that rate falls as the inverse root of the steps, counted in this unit."""


class Regime(NamedTuple):
    noisy: bool
    momentum: float
    """The most weight of the velocity."""
    margin: float
    """Times ‖H‖: the curvature that a step allows for."""
    fresh: float
    """The share that one measurement has in a running estimate of a curvature."""
    proof: float
    """The share of one measured curvature that counts as a lower bound on ‖H‖."""
    inertia: float
    """How much of the power iteration's vector survives a round, which averages it over batches."""
    recovery: float
    """The factor by which steps regain their length at each step after a retreat."""
    multiplier_rate: float
    """λ's rate over y's. It does not decay, and a noisy λ is a noisy hypergradient."""
    x_rate: float
    """Adam's step for a large x, in its units."""
    betas: tuple[float, float]

    def decay(self, oracle: Oracle) -> float:
        """The share of its full size that y's step has now."""
        if not self.noisy:
            return 1.0
        if oracle.horizon is None or oracle.clock >= oracle.horizon:
            return float((1 + oracle.clock / _HALF_LIFE) ** -0.5)
        return min(1.0, (1 - oracle.clock / oracle.horizon) / _RAMP)


DETERMINISTIC = Regime(
    noisy=False,
    momentum=0.995,
    margin=1.0,
    fresh=0.5,
    proof=1.0,
    inertia=0.01,
    recovery=1.05,
    multiplier_rate=1.0,
    x_rate=0.15,
    betas=(0.5, 0.95),
)
STOCHASTIC = Regime(
    noisy=True,
    momentum=0.9,
    margin=1.6,
    fresh=0.2,
    proof=0.7,
    inertia=0.5,
    recovery=1.005,
    multiplier_rate=0.5,
    x_rate=0.075,
    betas=(0.9, 0.99),
)


@dataclass
class NoiseTest:
    """Finds noise, from batches or from a loss's own randomness, by evaluating one point in two successive steps."""

    in_lower: bool = False
    in_either: bool = False
    point: list[Tensor] = field(default_factory=list)
    figures: list[float] = field(default_factory=list)
    next_test: int = 0

    @property
    def lower(self) -> Regime:
        """The regime for y."""
        return STOCHASTIC if self.in_lower else DETERMINISTIC

    @property
    def upper(self) -> Regime:
        """The regime for λ and x."""
        return STOCHASTIC if self.in_either else DETERMINISTIC

    def update(self, oracle: Oracle, with_upper: bool) -> None:
        """Call at the start of each step."""
        if self.point:
            now = _figures(oracle, Pair(*self.point), with_upper)
            dtype = oracle.precision.autocast or oracle.y.dtype
            self.in_lower = differs(self.figures[:2], now[:2], dtype)
            self.in_either, self.point = self.in_either or differs(self.figures, now, dtype), []
        elif not self.in_lower and oracle.clock >= self.next_test:
            self.figures = _figures(oracle, oracle.origin, with_upper)
            self.point, self.next_test = list(oracle.origin), _RETEST * (oracle.clock + 1)


def differs(before: list[float], now: list[float], dtype: torch.dtype) -> bool:
    """Whether figures differ by more than the rounding of a sum taken in another order."""
    tolerance = 1e-9 if dtype == torch.float64 else max(1e-4, torch.finfo(dtype).eps / 2)
    return any(abs(a - b) > tolerance * max(abs(a), abs(b)) for a, b in zip(before, now, strict=True))


def _figures(oracle: Oracle, point: Pair, upper: bool) -> list[float]:
    lower = oracle.lower(point)
    slope = lower.feasibility if lower.smooth is None else lower.smooth.gradient.norm()
    return oracle.read(lower.value, slope, *([oracle.upper_value(point)] if upper else []))
