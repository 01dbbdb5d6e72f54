"""The rule for a small x: it stands still while y catches up, and then takes one step that f must bear out."""

import math
from dataclasses import dataclass, field

import torch
from torch import Tensor

from lightning_bilevel.derivatives import Oracle
from lightning_bilevel.numerics.rprop import Rprop
from lightning_bilevel.numerics.statistics import Mean
from lightning_bilevel.solvers.adaptive.probe import Probe
from lightning_bilevel.solvers.adaptive.units import FAINT, Units
from lightning_bilevel.solvers.adaptive.upper import Evidence, Move
from lightning_bilevel.solvers.adaptive.watchdog import Watchdog, share_done

_FIRST_WAIT, _WAIT = 8, 4
"""The most windows that y gets to catch up: from its start, and after a step of x."""
_FIRST_CALM, _CALM = 0.02, 0.1
"""y has caught up sooner once a window changes f by less than this share of its change in the round."""
_LAST_STEP, _LAST_ROUND = 0.8, 0.9
"""Shares of the run. What follows the last step judges it, and fits y to the x that stays."""
_WORTHWHILE = 0.03
"""The gain that is worth a whole step, as a share of f's scale."""
_SURE, _UNANIMOUS = 2.0, 0.95
"""A whole step needs a slope of about this many standard errors, or one whose sign all but never changes."""
_CREEP = 0.025
"""The share of a whole step that any gain is worth."""
_SLIGHT = 0.15
"""A gain, or a step, of less than this share of a whole one counts for nothing."""
_OVERFITTED = 0.1
"""y is overfitting once f is this share of its scale above its least."""
_HOLDS = 0.6
"""A slope holds while it keeps this share of its size, and a promise if the gain is within this factor of it."""
_STEEPENS, _LONG_STEP = 1.5, 2.0
"""Where the slope has grown by this factor, x is still leaving a plateau, and takes a step of this many units."""
_CONVERGED = 1e-4
"""The share of its peak at which ‖v‖ shows that y reaches a minimum within a round."""


@dataclass
class DoubleLoop:
    """A trust-region method in rounds: y trains alone, λ joins it for one window, and x takes one step of Rprop.

    y answers a stronger effect of x, such as more decay, quickly, and f then judges the step. It answers a weaker one
    slowly, and a weaker one always looks good at first. So such a step shrinks with the gain that it promises.
    """

    units: Units
    rprop: Rprop
    probe: Probe = field(default_factory=Probe)
    levels: list[float] = field(default_factory=list)
    """The means of f in this round's windows."""
    wants_hypergradient: bool = False
    moments: Tensor | None = None
    """The hypergradient's mean and mean size over the present window."""
    kept_gradient: Tensor | None = None
    """That mean at the watchdog's point, while a step from there awaits its verdict."""
    drift: float = 0.0
    """How much f rose in each window when x last stood still, or all but still."""
    refused: float = math.inf
    """f after the step that was just taken back."""
    settled: bool = False

    duty = 1 / (1 + _WAIT)
    """The share of the steps that have a hypergradient."""

    @classmethod
    def start(cls, zeros: Tensor) -> "DoubleLoop":
        return cls(Units.unknown(zeros), Rprop(zeros + 1))

    @property
    def unit(self) -> Tensor:
        return self.units.sizes

    def step(self, oracle: Oracle, seen: Evidence, watchdog: Watchdog) -> Move:
        if (fresh := seen.hypergradient) is not None:  # Later ones count for more, since λ is still on its way.
            weight = 2 / (watchdog.window.count + 2)
            moments = torch.stack([fresh, fresh.abs()])
            self.moments = moments if self.moments is None else self.moments.lerp(moments, weight)
        if (level := watchdog.observe(oracle, seen.loss)) is None:
            return Move(oracle.x)
        self.levels = levels = [*self.levels[-_FIRST_WAIT:], level.value]
        if self.moments is None:
            self.wants_hypergradient = share_done(oracle) < _LAST_ROUND and self._has_caught_up(level, watchdog)
            return Move(oracle.x)
        gradient, size = self.moments
        sure = gradient.abs() >= min(_SURE / level.count**0.5, _UNANIMOUS) * size
        if len(levels) >= _WAIT:  # The last two windows as one.
            level = Mean(2 * level.count, (levels[-2] + levels[-1]) / 2, level.latest, 2 * level.squares)
        before, lengths = self.kept_gradient, self.rprop.radii
        self.forget()
        if before is None:
            self.drift = (levels[-1] - min(levels)) / max(len(levels) - 1, 1)
            if level.value >= self.refused:  # f has risen as far without the step.
                self.rprop.pardon()
            lengths, self.refused = self.rprop.radii, math.inf
        elif (verdict := self._judge(oracle, seen, watchdog, level, len(levels), before, gradient)) is None:
            return self._take_back(oracle, watchdog, level)
        else:
            lengths = verdict
        if leap := self.probe.review(oracle, watchdog, level, seen.peak_slope):
            return leap
        self.units.refresh(oracle, oracle.origin, seen.peak_slope)
        watchdog.keep(oracle, level)
        if share_done(oracle) > _LAST_STEP:
            return Move(oracle.x, jump=True)
        self.kept_gradient = gradient
        return Move(oracle.x + self._next_step(oracle, seen, watchdog, before, gradient, sure, lengths), jump=True)

    def retreat(self, move: Tensor) -> None:
        """Learn that a move of x had to be taken back."""
        self.probe.abandon()
        self.rprop.reject((move / self.unit).nan_to_num(0.0, 1.0, 1.0))
        self.forget()

    def forget(self) -> None:
        """Begin a new round, with no step that awaits its verdict."""
        self.moments, self.kept_gradient, self.levels = None, None, []
        self.wants_hypergradient = self.settled = False

    def _has_caught_up(self, level: Mean, watchdog: Watchdog) -> bool:
        if len(self.levels) < 2:
            return False
        motion = abs(self.levels[-1] - self.levels[-2]) + level.error
        if watchdog.point and not self.probe.active:
            return len(self.levels) >= _WAIT or motion <= _CALM * abs(watchdog.level.value - level.value)
        calm = motion <= _FIRST_CALM * abs(watchdog.first - level.value) or self.levels[-1] > self.levels[-2]
        return len(self.levels) >= _FIRST_WAIT or calm

    def _judge(
        self, oracle: Oracle, seen: Evidence, watchdog: Watchdog, level: Mean, windows: int, before: Tensor, now: Tensor
    ) -> Tensor | None:
        """How far each entry may go next, in its units, or None if the last step is to blame for a rise of f."""
        move, rise = oracle.x - watchdog.point[0], level.value - watchdog.level.value
        promised, onward, effect = oracle.read(before @ move, now @ move, self.units.strengths @ move.abs())
        slight, holds = _SLIGHT * _WORTHWHILE * watchdog.scale, onward < _HOLDS * promised
        faint = effect < FAINT * seen.peak_slope and max(abs(promised), abs(onward)) < slight
        allowed = (
            0.0 if seen.slope < _CONVERGED * seen.peak_slope else math.inf if faint else self.drift * windows * holds
        )
        if level.exceeds(watchdog.level, allowed, errors=1.0):
            return None
        self.drift = max(rise, 0.0) / windows if faint else self.drift / 2
        borne_out = holds and promised / _HOLDS**2 < rise < _HOLDS * promised and watchdog.level.exceeds(level)
        # On a plateau a turn of the sign is y's own doing, and says nothing of the step's length.
        turned = (now.sign() * before.sign() < 0) & ((self.units.growth * now >= 0) | (not faint))
        gains = (before * move).abs()
        return self.rprop.lengths(move / self.unit, before, now, turned, (gains >= _SLIGHT * gains.max()) & borne_out)

    def _take_back(self, oracle: Oracle, watchdog: Watchdog, level: Mean) -> Move:
        """y goes back too only after a large rise, since it would lose a round of training."""
        self.retreat(oracle.x - watchdog.point[0])
        back, self.refused = watchdog.go_back(), level.value
        return back if level.exceeds(watchdog.level, _WORTHWHILE * watchdog.scale) else back._replace(y=None)

    def _next_step(
        self,
        oracle: Oracle,
        seen: Evidence,
        watchdog: Watchdog,
        before: Tensor | None,
        now: Tensor,
        sure: Tensor,
        lengths: Tensor,
    ) -> Tensor:
        units, worthwhile, faint = self.units, _WORTHWHILE * watchdog.scale, FAINT * seen.peak_slope
        gains, effects, signs = (now * units.sizes).abs(), units.strengths * units.sizes, -now.sign()
        gain, effect = oracle.read(gains.sum(), effects.sum())
        overfitting = watchdog.level.value > watchdog.least + _OVERFITTED * watchdog.scale + 2 * watchdog.level.error
        if overfitting and effect < faint and gain < _SLIGHT * worthwhile:
            # An x without effect has no reliable slope, and only a stronger one can help.
            signs, lengths, before = torch.where(units.growth == 0, signs, units.growth), self.rprop.radii, None
            sure = torch.ones_like(sure)
        bold = sure & (signs * units.growth > 0)
        if before is not None:  # A slope that fades leads to the optimum or onto a plateau.
            bold &= (now.sign() != before.sign()) | (now.abs() > _HOLDS * before.abs())
        share = ((gains * ~bold).sum() / worthwhile).clamp_max(1) ** 2 * (gains / gains.median()).clamp_max(1)
        lengths = torch.where(
            bold, lengths, lengths.minimum(self.rprop.radii.clamp_min(1) * share.nan_to_num(0.0).clamp_min(_CREEP))
        )
        gain, effect, longest, boldest = oracle.read(
            gains @ lengths, effects @ lengths, lengths.max(), (lengths * bold).max()
        )
        # While x is too weak to matter, y has nothing to catch up with.
        self.wants_hypergradient = boldest >= 1 and gain < _SLIGHT * worthwhile and effect < faint
        if before is not None and not self.wants_hypergradient:
            lengths = torch.where(bold & (lengths == 1) & (now / before > _STEEPENS), _LONG_STEP, lengths)
        self.settled = longest < _SLIGHT and seen.slope < _CONVERGED * seen.peak_slope
        return signs * lengths * units.sizes
