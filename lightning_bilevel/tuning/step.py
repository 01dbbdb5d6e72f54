"""The learned values of the next training, as a function of the finished ones."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from lightning_bilevel.implicit.scale import FEW
from lightning_bilevel.tuning.rprop import Observation, RpropSearch

SMALL = 0.01
"""A gain under this fraction of f's scale is a small one."""
_USEFUL = 0.5
"""Beside a search, a training whose f is this fraction above the least says nothing of x."""
_CLEAR, _PROBE = 0.05, 2.0
"""A side is explored once f has risen there by this fraction of its scale. Otherwise a probe goes 2 units further."""
_SPARE = (1.0, 2.0, 0.5, 3.0, 0.25, 1.5, 0.75, 4.0)
"""The multiples of a step, for workers that ask while the first is being trained."""


class Step:
    """On its own x follows `RpropSearch` with its line search, and probes widely where that stalls.

    If other values are searched in the same trainings (`joint`), two values of f cannot be compared. x then follows
    the hypergradients alone, and stays the nearer to the best x the longer there has been no gain.

    Attributes:
        x: The next one.
        gain: The fall of f to expect there.
    """

    def __init__(
        self, seen: Sequence[Observation], untrained: float, bounds: tuple[Tensor, Tensor] | None, joint: bool
    ) -> None:
        self.joint, self._bounds, self.gain = joint, bounds, math.inf
        self._tried: list[Observation] = []
        self._probed: list[int] = []
        self.rprop = RpropSearch.start(next(one.scale for one in seen if one.scale), seen[0], untrained, joint)
        for observation in seen:
            if observation.scale and observation.loss < self._least():
                self.rprop.scale = observation.scale
            (self._follow if joint else self._search)(observation)

    @property
    def useful(self) -> float:
        """The f above which a hypergradient is not worth taking."""
        return self._least() + _USEFUL * abs(self._least()) if self.joint else math.inf

    def candidates(self) -> list[Tensor]:
        """`x`, and then others on its line that have not been tried."""
        step = self.rprop.scale.between(self.rprop.centre.x, self.x)
        return [self.x, *(x for times in _SPARE[1:] if not self._was_tried(x := self._after(times * step)))]

    def _follow(self, seen: Observation) -> None:
        rprop = self.rprop
        if seen is not rprop.centre and (rprop.centre.dead or (not seen.dead and seen.loss <= self.useful)):
            rprop.follow(seen)
        self._tried.append(seen)
        best = min(range(len(self._tried)), key=lambda index: self._tried[index].loss)
        back = rprop.scale.between(rprop.centre.x, self._tried[best].x)
        trust = 0.5 ** ((len(self._tried) - 1 - best) // 2)
        self.x = self._after(trust * rprop.propose().step + (1 - trust) * back)

    def _search(self, seen: Observation) -> None:
        rprop = self.rprop
        if seen.loss < self._least() - SMALL * rprop.loss_scale:
            self._probed = []
        self._tried.append(seen)
        if seen is not rprop.centre:
            rprop.observe(seen)
        step, self.gain = rprop.propose()
        self.x = self._after(step)
        if self.x.equal(rprop.centre.x) and not rprop.misses:  # At a bound, one look inwards checks the sign.
            self.x = self._after(-step)
        if self._was_tried(self.x):
            self.gain = 0.0
        while self._has_stalled() and (probe := self._probe()) is not None:
            if not self._was_tried(x := self._after(probe)):
                self.x, self.gain = x, math.inf
                return

    def _after(self, step: Tensor) -> Tensor:
        x = self.rprop.scale.move(self.rprop.centre.x, step)
        return x.clamp(*self._bounds) if self._bounds else x

    def _least(self, leaving_out: int = 0) -> float:
        return min((seen.loss for seen in self._tried[: len(self._tried) - leaving_out]), default=math.inf)

    def _was_tried(self, x: Tensor) -> bool:
        return any(torch.allclose(x, seen.x, rtol=1e-6, atol=0) for seen in self._tried)

    def _has_stalled(self) -> bool:
        """Whether little is to be expected, or the last two trainings neither gained nor clearly lost."""
        size, earlier = self.rprop.loss_scale, self._least(leaving_out=2)
        flat = all(-SMALL * size < seen.loss - earlier < _CLEAR * size for seen in self._tried[-2:])
        return self.gain < SMALL * size or flat

    def _probe(self) -> Tensor | None:
        """A step of all entries past every training so far: towards a stronger x first, and then a weaker one."""
        centre, scale = self.rprop.centre, self.rprop.scale
        direction, risen = scale.growth.where(scale.growth != 0, 1.0), centre.loss + _CLEAR * self.rprop.loss_scale
        places = [(float((scale.between(centre.x, seen.x) * direction).mean()), seen.loss) for seen in self._tried]
        for side in (side for side in (1, -1) if side not in self._probed and len(self.x) <= FEW):
            self._probed.append(side)
            if not any(side * at > 0 and loss > risen for at, loss in places):
                return side * direction * (max(side * at for at, _ in places) + _PROBE)
        return None
