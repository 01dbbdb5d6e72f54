"""What f does when x really moves and y follows."""

import math
from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

from lightning_bilevel.certificate.feasibility import Lengths
from lightning_bilevel.derivatives import LowerGradient, Oracle, Pair
from lightning_bilevel.implicit import hypergradient, linearise
from lightning_bilevel.implicit.escapes import UpperEscapes
from lightning_bilevel.implicit.response import Response, respond
from lightning_bilevel.numerics.hull import shortest_in_hull

_PASSES = 5
"""For finding y at another x, for each iteration that the certificate is allowed."""
_DEGENERATE = 4.0
"""At a degenerate minimum y is further off than Newton's step: three times as far at a quartic one."""
_SAMPLES = 20
"""The most hypergradients to gather from across kinks."""
_NEAR, _MATTERS = 0.1, 20.0
"""On a plateau, halving x or setting it to zero changes f 20 times as much as changing x by a tenth."""


class Fall(NamedTuple):
    amount: float
    predicted: bool
    """Whether the hypergradient accounts for it. At a saddle or a maximum it does not."""


class Neighbourhood:
    """f at nearby values of x, with y at the nearby minimum of g.

    It measures ‖v‖ there for itself, and takes no word of `solve_lower` on convergence.

    Attributes:
        gradient: The part of the hypergradient that a move within the bounds can follow, and its part for a free y.
        converged: Whether λ did.
    """

    def __init__(
        self,
        oracle: Oracle,
        iterations: int,
        tolerance: float,
        lengths: Lengths,
        distance: Callable[[LowerGradient], float],
    ) -> None:
        """`tolerance` is that for stationarity, and `distance` that to the feasible set."""
        self.oracle, self.iterations, self.tolerance = oracle, iterations, tolerance
        self.lengths, self.distance = lengths, distance
        here, error = self._measured(respond(oracle, oracle.origin, -math.inf, passes=_PASSES * iterations).lower.point)
        if here.loss == math.inf:
            here, error = self._measured(oracle.origin)
        self.loss, self.point = here.loss, here.lower.point
        self.gradient, _, self.converged = projected_gradient(oracle, here.lower, iterations)
        self.escapes = UpperEscapes(oracle, here, self._respond, error)

    def fall(self) -> Fall | None:
        """The first decrease of f that counts against the point."""
        for descent in self.escapes:
            last = None
            for last in descent:
                if not (self._is_near(last) or self._cancels(last)) and (fall := self._confirmed(last)):
                    return fall
            if last and not (self._cancels(last) or self._is_slight(last)) and (fall := self._confirmed(last)):
                return fall
        return None

    def is_plateau(self, falls: bool) -> bool:
        """Whether f hardly depends on x here and does not rise on both sides, although x matters somewhere."""
        probes, x = self.escapes.probes, self.point.x
        answered = [probe.length for probe in probes if probe.found]
        if len(probes) == 2 and len(answered) == 1 and max(probe.length for probe in probes) > answered[0]:
            return True
        region = self.oracle.geometry.region
        if not falls:  # A minimum on a bound has only one side.
            box = region.boxes.get("upper")
            x = x * (~region.has_term("upper") & (True if box is None else (box.low < x) & (x < box.high)))
        near, noise = [self._change(side * _NEAR * x) for side in (-1, 1)], self.escapes.noise
        if min(near) > noise or max(near) < -noise:
            return False
        far = (abs(self._change(-fraction * x)) for fraction in (0.5, 1.0))
        return any(math.inf > change > _MATTERS * max(*map(abs, near), noise) for change in far)

    def beyond_kinks(self, radius: float, enough: float) -> Tensor:
        """The shortest mean of the gradients within `radius`. f has a kink wherever an entry of y comes free."""
        residuals = [residual := self.gradient]
        while radius and residual.norm() > enough and len(residuals) < _SAMPLES:
            found = self.escapes.at(self.point.like(residual * (-radius / residual.abs().max())))
            if found is None or found.loss == math.inf:
                break
            residuals.append(projected_gradient(self.oracle, found.lower, self.iterations)[0])
            before, residual = residual, shortest_in_hull(residuals)
            if residual.norm() > (1 - 1e-4) * before.norm():
                break
        return residual

    def _move(self, there: Response) -> Pair:
        return Pair(there.lower.point.x - self.point.x, there.lower.point.y - self.point.y)

    def _reach(self, there: Response) -> float:
        """The move as a fraction of the lengths. That of y counts only if x has not caused it."""
        x, y = self.oracle.read(*(part.abs().max() for part in self._move(there)))
        free = not x or bool(self.point.like(self.gradient).y.norm() > self.tolerance * self.escapes.d.y.norm())
        return max(x / self.lengths.x, y / self.lengths.y * free)

    def _is_near(self, there: Response) -> bool:
        return self._reach(there) <= self.tolerance

    def _is_slight(self, there: Response) -> bool:
        """Near, and a small part of f or of its change over a whole length. A long way come excuses nothing else."""
        fall, (x, y), reach = self.loss - there.loss, self._move(there), self._reach(there)
        if not reach <= self.tolerance or fall <= self.tolerance * abs(self.loss) or not reach:
            return reach <= self.tolerance
        ends = (self.escapes.at(Pair(side / reach * x, side / reach * y)) for side in (1, -1))
        return any(end is not None and fall <= self.tolerance * (end.loss - self.loss) < math.inf for end in ends)

    def _cancels(self, there: Response) -> bool:
        """Whether the fall is tiny beside f, and small beside what d could give over such a move."""
        d, move, fall = self.escapes.d, self._move(there), self.loss - there.loss
        (most,) = self.oracle.read(d.x.norm() * move.x.norm() + d.y.norm() * move.y.norm())
        return fall <= self.tolerance * min(self.tolerance * abs(self.loss), most)

    def _confirmed(self, there: Response) -> Fall | None:
        """None if y is at a saddle of g there, and f is no lower at the minimum beside it."""
        fall = self.loss - self._respond(there.lower.point, math.inf).loss
        if not fall > self.escapes.noise:
            return None
        return Fall(fall, fall <= -2 * float(self.gradient @ self._move(there).joined()))

    def _change(self, move: Tensor) -> float:
        """Infinite where a loss is not defined or y was not found."""
        found = self.escapes.at(Pair(move, 0 * self.point.y))
        return math.inf if found is None else found.loss - self.loss

    def _respond(self, start: Pair, below: float) -> Response:
        """A change of f that the error of y can explain is none. It checks for saddles only without a bar."""
        bar = below if below == math.inf else -math.inf
        found, error = self._measured(respond(self.oracle, start, bar, passes=_PASSES * self.iterations).lower.point)
        return found._replace(loss=self.loss) if abs(found.loss - self.loss) <= error else found

    def _measured(self, point: Pair) -> tuple[Response, float]:
        """f, and its error from that of y."""
        d = self.oracle.upper(point)
        lower = linearise(self.oracle, point)
        distance, (loss, size) = self.distance(lower), self.oracle.read(d.value, d.y.norm())
        if distance == math.inf:
            return Response(lower, math.inf), 0.0
        return Response(lower, loss), _DEGENERATE * distance * size


def projected_gradient(oracle: Oracle, lower: LowerGradient, iterations: int) -> tuple[Tensor, float, bool]:
    """The part of d + Jλ that a move within the bounds can follow, the ‖d‖ to judge it by, and whether λ converged.

    A wrong λ shows in the part for y, whatever is said of its convergence.
    """
    d = oracle.upper(lower.point)
    multiplier, converged = hypergradient(oracle, lower, d, iterations)[2:]
    d, image = oracle.geometry.restrict(lower, d), oracle.product(lower, multiplier)
    along = oracle.geometry.tangent(lower.point.x, d.x + image.x)
    return Pair(along(d.x + image.x), d.y + image.y).joined(), oracle.read(Pair(along(d.x), d.y).norm())[0], converged
