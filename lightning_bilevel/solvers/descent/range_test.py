"""A learning-rate range test (Smith, 2017), for losses whose curvature says little about a step of real length."""

from dataclasses import dataclass

from torch import Tensor
from torch.linalg import vector_norm

from lightning_bilevel.derivatives import LowerGradient, NonFinite, Oracle, Pair

_WORTHWHILE = 8.0
"""How many times the stable rate a larger one must be. No quadratic passes the trials at that."""
_LONGEST = 0.004
"""The longest step, as a fraction of ‖y‖."""
_RUNGS, _SPACING = 8, 3
"""The ladder of rates that a first search tries."""
_ADJUSTMENT = 1.5
"""The factor by which each later trial raises or lowers the rate."""
_REVIEW_EVERY = 50
_REACH = 4
"""A trial goes as far as this many steps, since momentum adds them up."""


@dataclass
class RangeTest:
    """A deep network with BatchNorm can have an ‖H‖ of thousands, yet its gradient stays bounded and it trains at
    hundreds of times 1/‖H‖. Trials on the present batch find such a rate, and keep it up to date.

    Only batch statistics make that safe. A pretrained transformer passes the same trials, and such steps destroy it.
    """

    rate: float = 0.0
    """Zero where the stable rate is the one to take."""
    next_trial: int = 0

    def review(self, oracle: Oracle, lower: LowerGradient, stiffest: Tensor, stable: float, norm: float) -> None:
        """`norm` is a recent peak of ‖v‖."""
        if oracle.clock < self.next_trial or not (stable and norm):
            return
        if "batch_statistics" not in oracle.problem.surveys["lower"].traits:
            self.rate = 0.0
            return
        least, most = _WORTHWHILE * stable, _LONGEST * oracle.read(vector_norm(oracle.y))[0] / norm
        if self.rate:
            rate = min(self.rate * _ADJUSTMENT ** (1 if _is_safe(oracle, lower, stiffest, self.rate) else -1), most)
            self.rate = rate if rate > least / _REACH else 0.0
        else:  # From the top, because a rough loss can fail a short step and pass a long one.
            rungs = (rate for rung in range(_RUNGS) if (rate := most / _SPACING**rung) > least)
            self.rate = next((rate for rate in rungs if _is_safe(oracle, lower, stiffest, rate)), 0.0)
        self.next_trial = oracle.clock + (min(2 + oracle.clock // 3, _REVIEW_EVERY) if self.rate else 1 + oracle.clock)


def _is_safe(oracle: Oracle, lower: LowerGradient, stiffest: Tensor, rate: float) -> bool:
    """Whether a few steps' length along the stiffest direction at most doubles ‖v‖, and along -v lowers g."""
    (x, y), length = oracle.origin, (_REACH - 1) * rate * vector_norm(lower.y)
    try:
        sideways = oracle.lower(Pair(x, y + stiffest * (length / vector_norm(stiffest))))
        if oracle.read(sideways.feasibility - 2 * lower.feasibility)[0] > 0:
            return False
        return oracle.read(oracle.lower_value(Pair(x, y.sub(lower.y, alpha=_REACH * rate))) - lower.value)[0] < 0
    except NonFinite:
        return False
