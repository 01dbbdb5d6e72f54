"""The next step of a small x, within its trust region.

y answers a stronger effect of x, such as more decay, quickly, and f then judges the step. It answers a weaker one
slowly, and a weaker one always looks good at first. So only the first kind of step is bold and goes the whole way. Any
other shrinks with the square of the gain that it promises.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from lightning_bilevel.derivatives import Oracle
from lightning_bilevel.solvers.adaptive.units import FAINT, Units
from lightning_bilevel.solvers.adaptive.watchdog import Watchdog

WORTHWHILE = 0.03
"""The gain that is worth a whole step, as a share of f's scale."""
SLIGHT = 0.15
"""A gain, or a step, of less than this share of a whole one counts for nothing."""
HOLDS = 0.6
"""A slope holds while it keeps this share of its size, and a promise if the gain is within this factor of it."""
_CREEP = 0.025
"""The share of a whole step that any gain is worth."""
_OVERFITTED = 0.1
"""y is overfitting once f is this share of its scale above its least."""
_STEEPENS, _LONG_STEP = 1.5, 2.0
"""Where the slope has grown by this factor, x is still leaving a plateau, and takes a step of this many units."""


class Slope(NamedTuple):
    """The hypergradient, which of its signs stand clear of the noise, and what it was before the last step."""

    now: Tensor
    sure: Tensor
    before: Tensor | None


class Proposal(NamedTuple):
    move: Tensor
    length: float
    """Of its longest entry, in units."""
    faint: bool
    """Whether x is still too weak to matter, so that y has nothing to catch up with."""


def propose(
    oracle: Oracle, slope: Slope, lengths: Tensor, radii: Tensor, units: Units, watchdog: Watchdog, peak_slope: float
) -> Proposal:
    """`lengths` are Rprop's, and lie within its `radii`."""
    now, sure, before = slope
    gains, effects, signs = (now * units.sizes).abs(), units.strengths * units.sizes, -now.sign()
    worthwhile, level = WORTHWHILE * watchdog.scale, watchdog.level

    def is_faint(lengths: Tensor) -> bool:
        gain, effect = oracle.read(gains @ lengths, effects @ lengths)
        return gain < SLIGHT * worthwhile and effect < FAINT * peak_slope

    overfitting = level.value > watchdog.least + _OVERFITTED * watchdog.scale + 2 * level.error
    if overfitting and is_faint(torch.ones_like(now)):  # Its slope is then unreliable, and only a stronger x can help.
        signs, sure = torch.where(units.growth == 0, signs, units.growth), torch.ones_like(sure)
        lengths, before = radii, None
    bold = sure & (signs * units.growth > 0)
    if before is not None:  # A slope that fades leads to the optimum or onto a plateau.
        bold &= (now.sign() != before.sign()) | (now.abs() > HOLDS * before.abs())
    share = ((gains * ~bold).sum() / worthwhile).clamp_max(1) ** 2 * (gains / gains.median()).clamp_max(1)
    lengths = torch.where(bold, lengths, lengths.minimum(radii.clamp_min(1) * share.nan_to_num(0.0).clamp_min(_CREEP)))
    longest, boldest = oracle.read(lengths.max(), (lengths * bold).max())
    faint = boldest >= 1 and is_faint(lengths)
    if before is not None and not faint:
        lengths = torch.where(bold & (lengths == 1) & (now / before > _STEEPENS), _LONG_STEP, lengths)
    return Proposal(signs * lengths * units.sizes, longest, faint)
