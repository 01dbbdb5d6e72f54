"""The way out of a start at which x keeps y from learning anything."""

from dataclasses import dataclass

from torch import Tensor
from torch.linalg import vector_norm

from lightning_bilevel.derivatives import Oracle, Pair
from lightning_bilevel.numerics.statistics import Mean
from lightning_bilevel.solvers.adaptive.units import FAINT, Units
from lightning_bilevel.solvers.adaptive.upper import Move
from lightning_bilevel.solvers.adaptive.watchdog import Watchdog, share_done

_COLLAPSED = 0.25
"""The network is dead once ‖y‖ has fallen to this share of its start."""
_UNCHANGED, _DOMINANT = 0.05, 0.5
"""Or it has learned nothing: f is within the first share of its start, under an x that makes the second of v."""
_LEAPS, _LEAP = 4, 1.5
"""How many times x may leap, and by how many units. A plain coefficient then still keeps its sign."""
_LATEST = 0.5
"""The share of the run after which y would have too little time to start again."""


@dataclass
class Probe:
    """A direct search. In a dead network the hypergradient is noise, and no weaker decay revives the network. So the
    entries of x that push y towards zero are weakened, and y starts again. A run has one such search."""

    leaps: int = 0
    active: bool = False
    revives: bool = False
    """Whether the search began at a dead network, which any live one beats."""

    def abandon(self) -> None:
        self.active = False

    def review(self, oracle: Oracle, watchdog: Watchdog, level: Mean, peak_slope: float) -> Move | None:
        """Call when y has caught up. None means that the run goes on as usual from here."""
        first_y, margin = watchdog.start[1], _UNCHANGED * abs(watchdog.first)
        size, first_size = oracle.read(vector_norm(oracle.y), vector_norm(first_y))
        dead = size < _COLLAPSED * first_size
        idle = abs(level.value - watchdog.first) < margin and (self.active or not watchdog.point)
        better = self.active and watchdog.level.exceeds(level, margin)
        allowed = self.leaps < (_LEAPS if self.active else 1) and watchdog.saw_start and share_done(oracle) < _LATEST
        if (dead or idle) and allowed and not better:
            leap, effect = _leap(oracle, Pair(oracle.x, first_y if dead else oracle.y), peak_slope)
            if effect > (FAINT if dead or self.active else _DOMINANT) * peak_slope:
                if not self.active:
                    self.active, self.revives = True, dead
                    watchdog.keep(oracle, level)
                self.leaps += 1
                return Move(oracle.x + leap, first_y, jump=True)
        searched, self.active = self.active, False
        found = better or (self.revives and not level.exceeds(watchdog.level, margin))
        return watchdog.go_back() if searched and not found else None


def _leap(oracle: Oracle, at: Pair, peak_slope: float) -> tuple[Tensor, float]:
    """The move of x, and about how far it changes v."""
    units = Units.unknown(at.x)
    units.refresh(oracle, at, peak_slope)
    pushes = oracle.product(oracle.lower(at, products=True), at.y).x
    leap = -_LEAP * units.sizes * units.growth * (units.growth * pushes > 0)
    return leap, oracle.read(units.strengths @ leap.abs())[0]
