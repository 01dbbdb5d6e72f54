"""A stay in TMG on a problem without noise that has bounds or proximal terms."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field

import torch
from torch import Tensor

from lightning_bilevel.derivatives import NonFinite, Oracle, Pair
from lightning_bilevel.numerics.bfgs import InverseHessian
from lightning_bilevel.numerics.line_search import weak_wolfe
from lightning_bilevel.solvers.adaptive.exact_phase import Leave
from lightning_bilevel.solvers.adaptive.follower import Answer, Slope, answer, slope_at, way_down
from lightning_bilevel.solvers.adaptive.lagrangian import ROUNDINGS

_PASSES, _ITERATIONS = 400, 200
"""For finding y at one x, and for λ there."""
_ESCAPES = 3
"""From saddles of g, at one x."""
_DOUBT = 5
"""FRG takes over if y has not arrived in so many steps."""
_FIRST_STRIDE, _STRIDE = 0.02, 4.0
"""The first step as a share of 1 + ‖x‖, and the most that a step is over the one before."""
_PATIENCE = 10
"""The descent has ended when so many steps change f in the second half of its digits only."""
_POLLED, _DISTANCES = 10, (0.01, 0.03, 0.1, 0.3, 1.0, 3.0)
"""An x of up to so many entries then tries each one at these shares of its size, or of 1."""


@dataclass
class ReducedPhase:
    """A reduced gradient method: projected BFGS on f as a function of x, with y at a minimum of g at every trial.

    Such an f has a kink wherever an entry of y comes free, and a flat piece wherever all of them stick. So the line
    search is a weak Wolfe one, and a compass search follows each descent.
    """

    multiplier: Tensor | None = None
    gradient: Tensor | None = None
    inverse: InverseHessian = field(default_factory=InverseHessian)
    stride: float = 0.0
    losses: list[float] = field(default_factory=list)
    """f after the latest steps of this descent."""
    failures: int = 0
    resting: bool = False
    expected: Tensor | None = None
    """The point that the last step returned."""
    figures: list[float] = field(default_factory=list)
    """f, ‖v‖ and ‖z‖ there."""

    @property
    def active(self) -> bool:
        return self.multiplier is not None

    def begin(self, oracle: Oracle, multiplier: Tensor, peak_slope: float, hurry: bool) -> None:
        self.multiplier = multiplier

    def step(self, oracle: Oracle) -> Pair:
        """The next point.

        Raises:
            Leave: If y does not arrive at a minimum, here or one step on.
        """
        if self.expected is None or not torch.equal(self.expected, oracle.origin.joined()):
            return self._arrive(oracle)
        if self.resting:
            return oracle.origin
        tried: list[float] = []
        found = None if self._has_stalled(oracle) else self._search(oracle, tried)
        if found is None and not self.inverse.empty and not self._has_stalled(oracle):
            self.inverse = InverseHessian()
            found = self._search(oracle, tried)
        if found is not None:
            return self._move(oracle, *found)
        if (polled := self._poll(oracle, tried)) is not None:
            return self._start_from(oracle, polled)
        if tried[:1] == [math.inf]:  # f is not known at the likeliest step, so this is no place to rest.
            raise Leave("stalled", oracle.origin)
        self.resting = True
        return oracle.origin

    def _arrive(self, oracle: Oracle) -> Pair:
        found = _at_minimum(oracle, oracle.origin, math.inf)
        if found.loss < math.inf:
            return self._start_from(oracle, found)
        self.failures += 1
        if self.failures > _DOUBT:
            raise Leave("stalled", found.lower.point)
        self.figures = oracle.read(oracle.upper_value(), found.lower.feasibility, found.lower.point.norm())
        return found.lower.point

    def _start_from(self, oracle: Oracle, found: Answer) -> Pair:
        self.inverse, self.losses, self.resting, self.failures = InverseHessian(), [], False, 0
        self.stride = _FIRST_STRIDE * (1 + oracle.read(found.lower.point.x.norm())[0])
        return self._move(oracle, found, slope_at(oracle, found.lower, _ITERATIONS))

    def _move(self, oracle: Oracle, found: Answer, slope: Slope) -> Pair:
        point = found.lower.point
        self.expected, self.gradient, self.multiplier = point.joined(), slope.gradient.joined(), slope.multiplier
        self.losses = [*self.losses[-_PATIENCE:], found.loss]
        self.figures = [found.loss, *oracle.read(found.lower.feasibility, point.norm())]
        return point

    def _has_stalled(self, oracle: Oracle) -> bool:
        return len(self.losses) > _PATIENCE and self.losses[0] - self.losses[-1] <= _least_gain(oracle, self.losses[-1])

    def _search(self, oracle: Oracle, tried: list[float]) -> tuple[Answer, Slope] | None:
        """Like `_poll`, it adds each trial's f to `tried`."""
        assert self.gradient is not None
        geometry, origin, loss = oracle.geometry, oracle.origin, self.losses[-1]
        along = geometry.tangent(origin.x, origin.like(self.gradient).x)

        def tangent(vector: Tensor) -> Tensor:
            x, y = origin.like(vector)
            return Pair(along(x), y).joined()

        gradient, precision = tangent(self.gradient), torch.finfo(origin.x.dtype).eps
        if (steepness := oracle.read(gradient.norm())[0]) == 0:
            return None
        direction = (
            gradient * (-self.stride / steepness) if self.inverse.empty else -tangent(self.inverse.times(gradient))
        )
        slope, length, size = oracle.read(gradient @ direction, direction.norm(), origin.x.norm() + 1)
        if not (slope < 0 and 0 < length < math.inf):
            return None
        down, here, noise = origin.like(direction), oracle.lower(), ROUNDINGS * precision * abs(loss)

        def trial(share: float) -> tuple[float, float, tuple[float, Answer, Slope]] | None:
            try:
                point = Pair(geometry.project(origin.x + share * down.x), geometry.advance(here, share * down.y))
                tried.append((found := _at_minimum(oracle, point, loss)).loss)
                if not found.loss < loss:
                    return None
                there = slope_at(oracle, found.lower, _ITERATIONS)
            except NonFinite:
                return None
            onward = geometry.downhill(point.x, there.gradient.x) @ down.x + there.gradient.y @ down.y
            return found.loss - loss, oracle.read(onward)[0], (share, found, there)

        best = weak_wolfe(trial, slope, precision**0.75 * size / length, _STRIDE * self.stride / length, noise)
        if best is None:
            return None
        share, found, there = best
        move = Pair(found.lower.point.x - origin.x, share * down.y).joined()
        change = tangent(there.gradient.joined() - self.gradient)
        inner, moved, changed = oracle.read(move @ change, move.norm(), change.norm())
        self.stride = max(moved, self.stride / 2)
        if inner > precision * moved * changed and changed > precision * steepness:
            self.inverse.update(move, change, inner, changed)
        return found, there

    def _poll(self, oracle: Oracle, tried: list[float]) -> Answer | None:
        best, bar = None, self.losses[-1] - _least_gain(oracle, self.losses[-1])
        for x in compass(oracle, _DISTANCES):
            try:
                found = _at_minimum(oracle, Pair(x, oracle.y), bar)
            except NonFinite:
                continue
            tried.append(found.loss)
            if found.loss < bar:
                best, bar = found, found.loss
        return best


def compass(oracle: Oracle, distances: tuple[float, ...]) -> Iterator[Tensor]:
    """The points within the bounds at which one entry of a small x has moved, each of them once."""
    x = oracle.x
    for index in range(len(x) if len(x) <= _POLLED else 0):
        for side in (1, -1):
            last = x
            for distance in distances:
                moved = x.clone()
                moved[index] += side * distance * x[index].abs().clamp_min(1)
                if not torch.equal(moved := oracle.geometry.project(moved), last):
                    yield (last := moved)


def _at_minimum(oracle: Oracle, point: Pair, bar: float) -> Answer:
    """Only an answer whose f is under `bar` is worth the look for a saddle."""
    for _ in range(_ESCAPES):
        found = answer(oracle, point, _PASSES)
        if not found.loss < bar or (lower_point := way_down(oracle, found.lower)) is None:
            return found
        point = lower_point
    return found._replace(loss=math.inf)


def _least_gain(oracle: Oracle, loss: float) -> float:
    precision = torch.finfo(oracle.x.dtype).eps
    return float(precision**0.5 * abs(loss) + precision)
