"""The rule for a small x: it stands still while y catches up, and then takes one step that f must bear out."""

import math
from dataclasses import dataclass, field

import torch
from torch import Tensor

from lightning_bilevel.derivatives import Oracle
from lightning_bilevel.numerics.rprop import Rprop
from lightning_bilevel.numerics.statistics import Mean
from lightning_bilevel.solvers.adaptive.probe import Probe
from lightning_bilevel.solvers.adaptive.proposal import HOLDS, SLIGHT, WORTHWHILE, Slope, propose
from lightning_bilevel.solvers.adaptive.units import FAINT, Units
from lightning_bilevel.solvers.adaptive.upper import Evidence, Move
from lightning_bilevel.solvers.adaptive.watchdog import Watchdog, run_length, share_done

_FIRST_WAIT, _WAIT = 0.15, 0.075
"""The share of the run after which y counts as caught up: from its start, and after a step of x."""
_LONG_ROUND = 4
"""A round of so many windows is judged by the last two."""
_FIRST_CALM, _CALM = 0.02, 0.1
"""y has caught up sooner once a window changes f by less than this share of its change in the round."""
_LAST_STEP, _LAST_ROUND = 0.8, 0.9
"""Shares of the run. What follows the last step judges it, and fits y to the x that stays."""
_SURE, _UNANIMOUS = 2.0, 0.95
"""A slope is sure at about this many standard errors, or if its sign all but never changes."""
_CONVERGED = 1e-4
"""The share of its peak at which ‖v‖ shows that y reaches a minimum within a round."""


@dataclass
class DoubleLoop:
    """A trust-region method in rounds: y trains alone, λ joins it for one window, and x takes one step of Rprop."""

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

    duty = 0.2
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
        self.levels = levels = [*self.levels, level.value]
        if self.moments is None:
            self.wants_hypergradient = share_done(oracle) < _LAST_ROUND and self._has_caught_up(oracle, level, watchdog)
            return Move(oracle.x)
        gradient, size = oracle.geometry.downhill(oracle.x, self.moments[0]), self.moments[1]
        sure = gradient.abs() >= min(_SURE / level.count**0.5, _UNANIMOUS) * size
        if len(levels) >= _LONG_ROUND:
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
        slope = Slope(gradient, sure, before)
        step = propose(oracle, slope, lengths, self.rprop.radii, self.units, watchdog, seen.peak_slope)
        self.wants_hypergradient = step.faint
        self.settled = step.length < SLIGHT and seen.slope < _CONVERGED * seen.peak_slope
        return Move(oracle.x + step.move, jump=True)

    def retreat(self, move: Tensor) -> None:
        """Learn that a move of x had to be taken back."""
        self.probe.abandon()
        self.rprop.reject((move / self.unit).nan_to_num(0.0, 1.0, 1.0))
        self.forget()

    def forget(self) -> None:
        """Begin a new round, with no step that awaits its verdict."""
        self.moments, self.kept_gradient, self.levels = None, None, []
        self.wants_hypergradient = self.settled = False

    def _has_caught_up(self, oracle: Oracle, level: Mean, watchdog: Watchdog) -> bool:
        if len(self.levels) < 2:
            return False
        motion = abs(self.levels[-1] - self.levels[-2]) + level.error
        waited = len(self.levels) * level.count / run_length(oracle)
        if watchdog.point and not self.probe.active:
            return waited >= _WAIT or motion <= _CALM * abs(watchdog.level.value - level.value)
        calm = motion <= _FIRST_CALM * abs(watchdog.first - level.value) or self.levels[-1] > self.levels[-2]
        return waited >= _FIRST_WAIT or calm

    def _judge(
        self, oracle: Oracle, seen: Evidence, watchdog: Watchdog, level: Mean, windows: int, before: Tensor, now: Tensor
    ) -> Tensor | None:
        """How far each entry may go next, in its units, or None if the last step is to blame for a rise of f."""
        move, rise = oracle.x - watchdog.point[0], level.value - watchdog.level.value
        promised, onward, effect = oracle.read(before @ move, now @ move, self.units.strengths @ move.abs())
        slight, holds = SLIGHT * WORTHWHILE * watchdog.scale, onward < HOLDS * promised
        faint = effect < FAINT * seen.peak_slope and max(abs(promised), abs(onward)) < slight
        allowed = math.inf if faint else self.drift * windows * holds
        if seen.slope < _CONVERGED * seen.peak_slope:  # A y at its minimum has no drift to excuse a rise.
            allowed = 0.0
        if level.exceeds(watchdog.level, allowed, errors=1.0):
            return None
        self.drift = max(rise, 0.0) / windows if faint else self.drift / 2
        borne_out = holds and promised / HOLDS**2 < rise < HOLDS * promised and watchdog.level.exceeds(level)
        # On a plateau a turn of the sign is y's own doing, and says nothing of the step's length.
        turned = (now.sign() * before.sign() < 0) & ((self.units.growth * now >= 0) | (not faint))
        gains = (before * move).abs()
        return self.rprop.lengths(move / self.unit, before, now, turned, (gains >= SLIGHT * gains.max()) & borne_out)

    def _take_back(self, oracle: Oracle, watchdog: Watchdog, level: Mean) -> Move:
        """y goes back too only after a large rise, since it would lose a round of training."""
        self.retreat(oracle.x - watchdog.point[0])
        back, self.refused = watchdog.go_back(), level.value
        return back if level.exceeds(watchdog.level, WORTHWHILE * watchdog.scale) else back._replace(y=None)
