"""Ways down from a stationary point, by perturbing it and descending (Jin et al., 2017).

Derivatives at one point cannot tell a minimum from a degenerate saddle, the top of a kink or a plateau. No length is
assumed here: a perturbation grows from a tiny size until the loss clearly answers.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from lightning_bilevel.derivatives import OUTSIDE_DOMAIN, Oracle, Pair
from lightning_bilevel.derivatives.gradients import UpperGradient
from lightning_bilevel.implicit.hypergradients import hypergradient
from lightning_bilevel.implicit.newton import linearise
from lightning_bilevel.implicit.reduced import ReducedDescent, Respond
from lightning_bilevel.implicit.response import Response
from lightning_bilevel.numerics.rounding import root_epsilon, rounding

_SHORTEST, _LONGEST, GROWTH = 1e-12, 1e9, 4.0
"""The range of a perturbation, and the factor by which it grows."""
_ROUNDINGS = 12
"""A loss is taken to have the error of this many sums."""
_STEPS, _SLOW = 30, 0.01
"""A descent ends after 30 line searches, or after two in a row that each add under 1% to its fall."""
_ONWARD = 3.0
"""A perturbation that lowers f goes on growing while that triples the fall."""
_ROUNDS = 3
"""A descent undoes the stiff part of a perturbation. What remains is the next direction, while it is flatter."""
PASSES = 200


def lengths(start: Tensor, shortest: float = _SHORTEST) -> Iterator[float]:
    size = float(start.abs().max())
    length = max(root_epsilon(start) * size, shortest)
    while length <= max(_LONGEST, GROWTH * size):
        yield length
        length *= GROWTH


class Probe(NamedTuple):
    """Where a growing perturbation ended."""

    length: float
    """Zero if a bound or the edge of a domain blocks that side."""
    found: Response | None
    """None if f never answered."""


class UpperEscapes:
    """Looks for feasible points near `here` with a lower f.

    Attributes:
        noise: The error of f.
        probes: The two sides of the first direction, once `__iter__` has tried them.
        unsolved: Whether y could not be found after one of the first, short moves.
    """

    def __init__(
        self, oracle: Oracle, here: Response, respond: Respond, error: float = 0, selects: bool = True
    ) -> None:
        """`error` is that of `here.loss` beyond rounding. Without `selects`, only x is perturbed."""
        self.oracle, self.here, self.respond, self.selects = oracle, here, respond, selects
        self.point, self.d = here.lower.point, oracle.upper(here.lower.point)
        (x, y), d = self.point, self.d
        (carried,) = oracle.read((d.x * x).norm() + (d.y * y).norm())
        self.noise = rounding_error(y, abs(here.loss) + carried) + error
        self.probes: list[Probe] = []
        self.unsolved = False

    def __iter__(self) -> Iterator[Iterator[Response]]:
        """Each descent, as those of its points that are below `here`."""
        for first in self._directions():
            direction, shortest = first, 0.0
            for _ in range(_ROUNDS):
                flat: list[tuple[Pair, float]] = []
                for side in (1, -1):
                    probe = self._probe(direction, side, None if direction is first else first)
                    self.probes = [*self.probes, probe][:2]
                    if probe.found and (probe.length > shortest or probe.found.loss < self.here.loss):
                        way = Pair(side * direction.x, side * direction.y)
                        yield self._descent(probe.found, way, probe.length, flat)
                if not flat:
                    break
                direction, shortest = flat[0]

    def at(self, move: Pair) -> Response | None:
        """None outside the losses' domain."""
        geometry = self.oracle.geometry
        try:
            start = Pair(geometry.project(self.point.x + move.x), geometry.advance(self.here.lower, move.y))
            return self.respond(start, -math.inf)
        except OUTSIDE_DOMAIN:
            return None

    def _directions(self) -> Iterator[Pair]:
        """One for x, and one for y where g leaves it free. All of x moves to one side, where a plateau goes on."""
        oracle, (x, y) = self.oracle, self.point
        yield Pair(oracle.normal(x, "escape").abs() + 0.1, 0 * y)
        if not self.selects:
            return
        lower = linearise(oracle, self.point)
        random = oracle.geometry.free(lower, oracle.normal(oracle.y, "escape"))
        free = hypergradient(oracle, lower, UpperGradient(self.d.value, 0 * x, random), PASSES)
        if free.converged and free.y.norm() > _SLOW * random.norm():
            yield Pair(0 * x, free.y)

    def _along(self, direction: Pair, length: float) -> Response | None:
        return self.at(direction.like(length * (direction.joined() / direction.joined().abs().max())))

    def _probe(self, direction: Pair, side: int, stiff: Pair | None) -> Probe:
        """A flat direction holds a trace of the `stiff` one that it was found from, and f must change by more.

        A fall within the rounding of y may be luck, so it stands only if no longer move gives another.
        """
        moves_x, lucky = bool(direction.x.any()), None
        start, reached, last = self.point.x if moves_x else self.point.y, 0.0, self.point.x
        for length in lengths(start):
            found = self._along(direction, side * length)
            if found is None or (moves_x and found.lower.point.x.equal(last)):
                break
            if found.loss == math.inf:
                self.unsolved |= len(self.probes) < 2 and length <= max(float(start.abs().max()), _SHORTEST)
                break
            if (change := found.loss - self.here.loss) < -(clear := resolution(start) * self.noise):
                if self._resolves(found.lower.point.y):
                    return Probe(length, found)
                lucky = lucky or Probe(length, found)
            if change > clear and self._resolves(found.lower.point.y):
                other = None if stiff is None else self._along(stiff, length)
                if other is None or not change <= (other.loss - self.here.loss) / resolution(start) < math.inf:
                    return lucky or Probe(length, found)
            reached, last = length, found.lower.point.x
        return lucky or Probe(reached, None)

    def _resolves(self, y: Tensor) -> bool:
        """Whether y has stayed, or has moved by clearly more than its rounding."""
        moved, size = self.oracle.read((y - self.point.y).abs().max(), y.abs().max())
        return not 0 < moved < resolution(y) * rounding(y) * size

    def _descent(
        self, start: Response, direction: Pair, stride: float, flat: list[tuple[Pair, float]]
    ) -> Iterator[Response]:
        """If it finds nothing lower, the way to its end joins `flat`, with the length that a flatter one needs."""
        descent, loss, slow = ReducedDescent(), self.here.loss, 0
        while start.loss < loss - self.noise and stride < _LONGEST:  # Straight on, where the gradient may be all noise.
            yield start
            further = self._along(direction, GROWTH * stride)
            if further is None or not further.loss - loss < _ONWARD * (start.loss - loss):
                break
            start, stride = further, GROWTH * stride
        point = start
        least_gain = self.noise + root_epsilon(direction.x) * abs(start.loss - loss)
        for _ in range(_STEPS):
            if point.loss < loss - self.noise:
                yield point
            try:
                found = descent.line_search(
                    self.oracle, point.lower.point, point.loss, self.respond, self.selects, stride
                )
            except OUTSIDE_DOMAIN:
                found = None
            if found is None:
                break
            gain, point = point.loss - found.loss, found
            slow = slow + 1 if gain <= max(least_gain, _SLOW * (loss - point.loss)) else 0
            if slow == 2:
                break
        (x, y), moves_x = point.lower.point, bool(direction.x.any())
        away = Pair(x - self.point.x, torch.zeros_like(y)) if moves_x else Pair(torch.zeros_like(x), y - self.point.y)
        if point.loss < loss - self.noise:
            yield point
        elif point is not start and away.joined().any():
            flat.append((away, GROWTH * stride))


def rounding_error(like: Tensor, size: float) -> float:
    """Of a loss of that size. Below the least, the squares in a norm would underflow."""
    return float(max(_ROUNDINGS * rounding(like) * size, torch.finfo(like.dtype).tiny ** 0.5))


def resolution(like: Tensor) -> float:
    """A perturbation must change a loss by so many times its error, so that a descent from there can be followed."""
    return float(root_epsilon(like) ** -0.5)
