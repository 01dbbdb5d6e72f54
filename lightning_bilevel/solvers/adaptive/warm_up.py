"""The start of a run, in which y trains alone. A hypergradient says nothing of x until y is near a minimum."""

from dataclasses import dataclass, field

from lightning_bilevel.derivatives import Oracle, Pair
from lightning_bilevel.implicit import measure_scale
from lightning_bilevel.numerics.statistics import Mean
from lightning_bilevel.solvers.adaptive.watchdog import Watchdog, fraction_done, run_length

_LEVELLED, _LONGEST = 0.03, 0.14
"""It ends once a window brings less than this fraction of f's fall, or after this fraction of the run."""
_STALE = 0.25
"""It goes on while f in evaluation mode is above f in training mode by this fraction of f at the start."""
_COLLAPSED = 0.25
"""y has collapsed if f has not fallen and ‖y‖ is down to this fraction of its start."""
_WEAKENING, _LAST_RESTART = 2.0, 0.5
"""x is then weakened by this many units, up to this fraction of the run."""


@dataclass
class WarmUp:
    over: bool = False
    began: int = 0
    """The step at which y last started."""
    previous: float | None = None
    """f in the window before."""
    gap: Mean = field(default_factory=Mean)
    """f in evaluation mode less f in training mode, in this window."""

    def step(
        self, oracle: Oracle, watchdog: Watchdog, level: Mean | None, gap: float, first_norm: float
    ) -> Pair | None:
        """The point to start again from, if y has collapsed. `level` is the mean of f, at the end of a window."""
        self.gap.add(gap)
        if level is None:
            return None
        fall, gaps, previous = watchdog.first_loss - level.value, self.gap, self.previous
        self.previous, self.gap = level.value, Mean()
        falling = previous is None or previous - level.value + level.error > _LEVELLED * abs(fall)
        if falling and oracle.clock - self.began < _LONGEST * run_length(oracle):
            return None
        if self._statistics_are_stale(gaps, watchdog):
            return None
        if fall < _LEVELLED * abs(watchdog.first_loss) and (restart := self._restart(oracle, watchdog, first_norm)):
            self.began, self.previous = oracle.clock, None
            return restart
        self.over = True
        watchdog.keep(oracle, level)
        return None

    def _statistics_are_stale(self, gap: Mean, watchdog: Watchdog) -> bool:
        """While y moves fast, running statistics lag so far behind it that f could not tell a ruinous x from a good."""
        return gap.value > _STALE * abs(watchdog.first_loss)

    def _restart(self, oracle: Oracle, watchdog: Watchdog, first_norm: float) -> Pair | None:
        """A network of zeros has no hypergradient, and no weaker penalty revives it. So y starts again under one."""
        size, first_size = oracle.read(oracle.y.norm(), watchdog.start[1].norm())
        if size >= _COLLAPSED * first_size or fraction_done(oracle) > _LAST_RESTART:
            return None
        scale = measure_scale(oracle, Pair(oracle.x, watchdog.start[1]), first_norm)
        if not scale.growth.any():
            return None
        x = oracle.geometry.project(scale.move(oracle.x, -_WEAKENING * scale.growth))
        return Pair(x, watchdog.go_back(oracle).y)
