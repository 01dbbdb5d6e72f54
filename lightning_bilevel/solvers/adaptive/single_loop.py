"""The rule for a large x, or one with the user's own optimiser: a short step beside each of y's."""

import math
from dataclasses import dataclass, field, replace

from torch import Tensor
from torch.linalg import vector_norm

from lightning_bilevel.derivatives import Oracle
from lightning_bilevel.numerics.adam import Adam
from lightning_bilevel.numerics.statistics import Mean
from lightning_bilevel.solvers.adaptive.cold_start import ColdStart
from lightning_bilevel.solvers.adaptive.units import measure_unit
from lightning_bilevel.solvers.adaptive.upper import Evidence, Move
from lightning_bilevel.solvers.adaptive.watchdog import Watchdog, share_done

_MOST_GAIN = 0.03
"""The most that one step may promise to lower f, as a share of its scale. y cannot follow a faster x."""
_FEASIBLE = 0.05
"""x need not wait for f to level off once ‖v‖ is this share of its peak."""
_UNBOUNDED = 0.4
"""An effect that grows, as a logarithm's does, can do more harm than one that saturates, and gets this much room."""
_RAMP = 5
"""Steps over which Adam's rate builds up."""
_SLOWING, _POWER, _STOPPING = 10, -0.6, 0.4
"""The rate falls as (1 + 10 · the share done)^-0.6, since f may have kinks, and to zero over the last 40%."""
_RETREAT = 3.0
"""Going back divides the rate by this."""
_RISE, _LEAST_RISE = 0.25, 0.1
"""f has clearly risen once it has lost this share of its progress, and this share of its size."""
_SLOWER, _CONTROL = 0.6, 0.2
"""A rise is y's own if it keeps the first share of its speed under steps of at most the second share."""
_SETTLED, _PATIENCE = 1e-3, 3
"""x has all but arrived once a window brings this share of f's progress, or so many bring no new best."""


@dataclass
class SingleLoop:
    """Adam on the hypergradient, with Polyak's bound on what a step may promise, under a watchdog."""

    cold_start: ColdStart
    adam: Adam = field(default_factory=Adam)
    stride: float = 0.0
    """The unit of x along its hypergradient, which sizes the steps."""
    unit: float = 0.0
    """That along a random direction, which sizes the ball that holds it back. On a network it is far longer."""
    caution: float = 1.0
    """The share of their full length that the steps have."""
    previous: Mean = field(default_factory=Mean)
    """f in the window before."""
    windows: int = 0
    """Since the watchdog's point."""
    rise: float = math.inf
    """How fast f rose, in each window, before the run last went back there."""
    settled: bool = False

    wants_hypergradient = True
    duty = 1.0

    def step(self, oracle: Oracle, seen: Evidence, watchdog: Watchdog) -> Move:
        cold = self.cold_start
        cold.allowed &= not seen.lower.noisy  # Under noise y needs the whole run.
        if (level := watchdog.observe(oracle, seen.loss)) is not None:
            before, self.previous = self.previous, level
            if cold.waiting:
                move = cold.wait(oracle, watchdog, before, level)
            else:
                move = self._judge(oracle, watchdog, before, level) or cold.restart(oracle, watchdog)
            if move:
                self.previous = Mean() if move.jump else level
                return move
        if cold.waiting and not cold.began and watchdog.window.count and seen.slope <= _FEASIBLE * seen.peak_slope:
            cold.release(oracle)
            watchdog.keep(oracle, replace(watchdog.window))
        if cold.waiting or seen.hypergradient is None:
            return Move(oracle.x)
        return Move(self._descend(oracle, seen, oracle.geometry.downhill(oracle.x, seen.hypergradient), watchdog.scale))

    def retreat(self, move: Tensor) -> None:
        """Learn that a move of x had to be taken back."""
        self.caution /= _RETREAT
        self.forget()

    def forget(self) -> None:
        """Drop what belongs to the path so far, after x was moved by other means."""
        self.adam, self.previous, self.windows, self.settled = Adam(), Mean(), 0, False

    def _judge(self, oracle: Oracle, watchdog: Watchdog, before: Mean, level: Mean) -> Move | None:
        self.windows += 1
        calm = before.count > 0 and abs(before.value - level.value) <= _SETTLED * watchdog.progress
        self.settled = calm or self.windows > _PATIENCE
        if watchdog.point and level.value >= watchdog.level.value:
            if not level.exceeds(watchdog.level, max(_RISE * watchdog.progress, _LEAST_RISE * abs(watchdog.least))):
                return None
            rise = (level.value - watchdog.level.value) / self.windows
            if rise < _SLOWER * self.rise or self.caution > _CONTROL:
                self.rise = rise
                self.retreat(oracle.x)
                return watchdog.go_back()
            self.caution = min(_RETREAT * self.caution, 1.0)  # The rise is y's own.
        watchdog.keep(oracle, level)
        self.windows, self.rise = 0, math.inf
        return None

    def _descend(self, oracle: Oracle, seen: Evidence, gradient: Tensor, scale: float) -> Tensor:
        if (norm := oracle.read(vector_norm(gradient))[0]) == 0:
            return oracle.x
        if not self.stride:
            self.stride = measure_unit(oracle, oracle.origin, gradient.sign(), seen.peak_slope).size
            signs = oracle.normal(gradient, "unit").sign()
            size, growth, _ = measure_unit(oracle, oracle.origin, signs, seen.peak_slope)
            self.unit = size * (_UNBOUNDED if growth else 1.0)
        direction, done = self.adam.direction(gradient, norm, seen.upper.betas), share_done(oracle)
        rate = (
            (_MOST_GAIN * scale / self.adam.promise(direction))
            .nan_to_num(0.0)
            .clamp_max(seen.upper.x_rate * self.stride)
        )
        schedule = (
            min(1.0, self.adam.count / _RAMP) * (1 + _SLOWING * done) ** _POWER * min(1.0, (1 - done) / _STOPPING) ** 2
        )
        return oracle.x.addcmul(direction, rate, value=-schedule * self.caution * seen.trust)
