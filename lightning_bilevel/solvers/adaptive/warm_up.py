"""y trains alone until it is near a minimum. While its running statistics lag behind it, x can only weaken."""

from dataclasses import dataclass, field

from torch import Tensor

from lightning_bilevel.derivatives import Oracle, Pair
from lightning_bilevel.implicit import Scale, measure_scale
from lightning_bilevel.implicit.collapse import has_collapsed, x_below_dominance
from lightning_bilevel.numerics.statistics import Mean
from lightning_bilevel.solvers.adaptive.watchdog import Watchdog
from lightning_bilevel.solvers.descent import Descent

_LEVELLED, _LONGEST = 0.03, 0.14
"""y counts as trained once a window brings less than this fraction of f's fall, or after this fraction of the run."""
_STALE = 0.15
"""Running statistics are stale while f in evaluation mode exceeds f in training mode by this fraction of the first f.
They lag behind a y that moves fast, and f then cannot tell a ruinous x from a good one."""
_WEAKENING, _RESTARTS, _LAST_RESTART = 2.0, 3, 0.5
"""After a collapse x is weakened by 2 units, at most 3 times and only in the first half of the run."""
_CYCLE, _LAST_CYCLE = 0.15, 0.8
"""Fractions of the run: between two cold starts, and the latest one."""


@dataclass
class WarmUp:
    trained: bool = False
    stale: bool = False
    began: int = 0
    """The step at which y last started."""
    restarts: int = 0
    quick: bool = False
    """Whether f levelled off before the longest wait was over."""
    previous: float | None = None
    """f in the window before."""
    gap: Mean = field(default_factory=Mean)
    """f in evaluation mode less f in training mode, in this window."""

    def observe(
        self, oracle: Oracle, watchdog: Watchdog, level: Mean | None, gap: float, is_racing: bool = False
    ) -> None:
        """`level` is the mean of f, at the end of a window."""
        self.gap.add(gap)
        if level is None:
            return
        self.stale, self.gap = self.gap.value > _STALE * abs(watchdog.first_loss), Mean()
        if not self.trained:
            fall = abs(watchdog.first_loss - level.value)
            falling = self.previous is None or self.previous - level.value + level.error > _LEVELLED * fall
            waiting = (falling or is_racing) and oracle.clock - self.began < _LONGEST * oracle.run_length
            self.trained, self.quick, self.previous = not waiting, not falling, level.value
            if self.trained:
                watchdog.keep(oracle, level, Scale())

    def restart(self, oracle: Oracle, watchdog: Watchdog, level: Mean, descent: Descent) -> Pair | None:
        """If x swamps H at the start, or y has learned nothing and has collapsed: its start, under a weaker x."""
        first_norm, is_first = descent.peak_norm, self.previous is None and not self.restarts
        if is_first and (x := x_below_dominance(oracle, descent.curvature.norm, first_norm)) is not None:
            self.restarts += 1
            return self._begin(oracle, watchdog, x)
        learned = level.value < watchdog.first_loss - _LEVELLED * abs(watchdog.first_loss)
        if learned or self.restarts >= _RESTARTS or oracle.fraction_done > _LAST_RESTART:
            return None
        if not has_collapsed(oracle, start := Pair(oracle.x, watchdog.start[1])):
            return None
        self.restarts += 1
        scale = measure_scale(oracle, start, first_norm)
        if not scale.growth.any():
            return None
        return self._begin(oracle, watchdog, oracle.geometry.project(scale.move(oracle.x, -_WEAKENING * scale.growth)))

    def cold_start(self, oracle: Oracle, watchdog: Watchdog) -> Pair | None:
        """y's start, several times a run, if y trains quickly and the run is known to last long enough.

        A large x can fit the one y beside it, and be worth little to a fresh one (Vicol and others, 2022).
        """
        if not (self.trained and self.quick and oracle.horizon == oracle.run_length):
            return None
        due = oracle.clock - self.began >= _CYCLE * oracle.run_length and oracle.fraction_done < _LAST_CYCLE
        return self._begin(oracle, watchdog, oracle.x) if due else None

    def _begin(self, oracle: Oracle, watchdog: Watchdog, x: Tensor) -> Pair:
        self.trained, self.began, self.previous, watchdog.kept = False, oracle.clock, None, []
        return Pair(x, watchdog.go_back(oracle).y)
