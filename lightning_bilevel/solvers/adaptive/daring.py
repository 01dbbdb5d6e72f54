"""A rate above 1/‖H‖, for losses whose curvature says little about a step of real length."""

from dataclasses import dataclass

from torch import Tensor
from torch.linalg import vector_norm

from lightning_bilevel.derivatives import LowerGradient, NonFinite, Oracle, Pair

_WORTHWHILE = 8.0
"""How many times the cautious rate a daring one must be. No quadratic passes the trials at that."""
_LONGEST = 0.004
"""The longest daring step, as a share of ‖y‖."""


@dataclass
class Daring:
    """A deep network with BatchNorm can have an ‖H‖ of thousands, yet its gradient stays bounded and it trains at
    hundreds of times 1/‖H‖. Trials on the present batch find such a rate, and keep it up to date."""

    rate: float = 0.0
    """Zero where the cautious rate is the one to take."""
    next_trial: int = 0

    def review(
        self, oracle: Oracle, lower: LowerGradient, stiffest: Tensor, cautious: float, slope: float, count: int
    ) -> None:
        if count < self.next_trial or not (cautious and slope):
            return
        least, most = _WORTHWHILE * cautious, _LONGEST * oracle.read(vector_norm(oracle.y))[0] / slope
        if self.rate:
            rate = min(self.rate * 1.5 if _holds(oracle, lower, stiffest, self.rate) else self.rate / 1.5, most)
            self.rate = rate if rate > least / 4 else 0.0
        else:  # From the top, because a rough loss can fail a short step and pass a long one.
            rungs = (rate for rung in range(8) if (rate := most / 3**rung) > least)
            self.rate = next((rate for rate in rungs if _holds(oracle, lower, stiffest, rate)), 0.0)
        self.next_trial = count + (min(2 + count // 3, 50) if self.rate else 1 + count)


def _holds(oracle: Oracle, lower: LowerGradient, stiffest: Tensor, rate: float) -> bool:
    """Whether a few steps' length along the stiffest direction leaves v about as large, and along -v lowers g."""
    x, y = oracle.origin
    try:
        sideways = oracle.lower(Pair(x, y + stiffest * (3 * rate * vector_norm(lower.y) / vector_norm(stiffest))))
        if oracle.read(sideways.feasibility - 2 * lower.feasibility)[0] > 0:
            return False
        return oracle.read(oracle.lower(Pair(x, y.sub(lower.y, alpha=4 * rate))).value - lower.value)[0] < 0
    except NonFinite:
        return False
