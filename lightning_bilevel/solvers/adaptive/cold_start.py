"""When a large x must wait for y, and when y starts afresh."""

from dataclasses import dataclass

from lightning_bilevel.derivatives import Oracle
from lightning_bilevel.numerics.statistics import Mean
from lightning_bilevel.solvers.adaptive.upper import Move
from lightning_bilevel.solvers.adaptive.watchdog import Watchdog, run_length, share_done

_CALM, _LONGEST_WAIT = 0.05, 0.2
"""y has caught up once a window brings less than this share of f's fall, or after this share of the run."""
_CYCLE, _HOLD, _LAST = 0.095, 0.035, 0.8
"""Shares of the run, each just short of a window's end: between two restarts, x's wait after one, and the last one."""
_NO_GAP, _LOST = 0.01, 0.75
"""A fresh y that is worse by the first share of f's scale shows no need for restarts. The second share is a failure."""


@dataclass
class ColdStart:
    """A large x can fit the one y beside it, and be worth little to a fresh one (Vicol, Lorraine, Pedregosa, Duvenaud
    and Grosse, 2022). So where y trains in a small part of the run, it goes back to its start several times."""

    allowed: bool
    waiting: bool = True
    """Whether y is still catching up."""
    began: int = 0
    """The step at which it last started."""

    def wait(self, oracle: Oracle, watchdog: Watchdog, before: Mean, level: Mean) -> Move | None:
        """Call at the end of each window while `waiting`. None means that the wait is over."""
        age = (oracle.clock - self.began) / run_length(oracle)
        falling = not before.count or before.value - level.value > _CALM * abs(watchdog.first - level.value)
        if age < (_HOLD if self.began else _LONGEST_WAIT * falling):
            return Move(oracle.x)
        self.release(oracle)
        if self.began:
            gap = level.value - watchdog.level.value
            self.allowed &= _NO_GAP * watchdog.scale < gap < _LOST * watchdog.scale
            if gap >= _LOST * watchdog.scale:
                return watchdog.go_back()
        watchdog.keep(oracle, level)
        return None

    def release(self, oracle: Oracle) -> None:
        """End the wait. A y that needed more than a cycle gets no restart."""
        self.waiting = False
        self.allowed &= oracle.clock - self.began < _CYCLE * run_length(oracle)

    def restart(self, oracle: Oracle, watchdog: Watchdog) -> Move | None:
        """The restart, if one is due. A run of unknown length could end in the middle of it, and so gets none."""
        due = oracle.clock - self.began >= _CYCLE * run_length(oracle) and share_done(oracle) < _LAST
        if not (due and self.allowed and watchdog.saw_start and run_length(oracle) == oracle.horizon):
            return None
        self.waiting, self.began = True, oracle.clock
        return Move(oracle.x, watchdog.start[1], jump=True)
