"""What f does when x really moves and y follows. Derivatives at one point cannot tell a plateau from a minimum."""

import math
from collections.abc import Callable

from torch import Tensor

from lightning_bilevel.derivatives import OUTSIDE_DOMAIN, LowerGradient, Oracle, Pair
from lightning_bilevel.implicit import hypergradient, linearise
from lightning_bilevel.implicit.response import Response, compass, respond
from lightning_bilevel.numerics.hull import shortest_in_hull
from lightning_bilevel.numerics.rounding import rounding

_PASSES = 5
"""For finding y at another x, for each iteration that the certificate is allowed."""
_SAMPLES = 20
"""The most hypergradients to gather from across kinks."""
_SHORT, _LONG = 0.01, 0.1
"""A step down the gradient, and one across a plateau, as fractions of x's largest entry or of 1."""
_MATTERS = 10.0
"""x mattered at a place where moving it changes f this many times as much as here."""
_FLAT = 3.0
"""On a plateau f changes by less than this many stationarity tolerances of its size."""


class Neighbourhood:
    """f at nearby values of x, with y at the nearby minimum of g.

    It measures ‖v‖ there for itself, and takes no word of `solve_lower` on convergence.

    Attributes:
        unsolved: Whether y could not be found after a short move, so that a fall of f may have gone unseen.
    """

    def __init__(
        self, oracle: Oracle, iterations: int, tolerance: float, is_feasible: Callable[[LowerGradient], bool]
    ) -> None:
        """`tolerance` is that for stationarity."""
        self.oracle, self.iterations, self.tolerance, self.is_feasible = oracle, iterations, tolerance, is_feasible
        self.lower, self.unsolved = oracle.lower(), False
        region = oracle.geometry.region
        box = region.boxes.get("upper")
        inside = True if box is None else (box.low < oracle.x) & (oracle.x < box.high)
        self.movable = oracle.x * (~region.has_term("upper") & inside)
        self.loss, self.size = oracle.read(oracle.upper_value(), self.movable.abs().max())
        if restored := self._nearby(Pair(0 * oracle.x, 0 * oracle.y), _SHORT):
            self.loss = restored.loss
        self.noise = 12 * rounding(oracle.y) * abs(self.loss)

    def beyond_kinks(self, residual: Tensor, radius: float, enough: float) -> Tensor:
        """The shortest mean of the gradients within `radius`. f has a kink wherever an entry of y comes free."""
        oracle, residuals = self.oracle, [residual]
        while radius and residual.norm() > enough and len(residuals) < _SAMPLES:
            move = oracle.origin.like(residual * (-radius / residual.abs().max()))
            if (found := self._nearby(move, radius)) is None:
                break
            residuals.append(projected_gradient(oracle, found.lower, self.iterations)[0])
            before, residual = residual, shortest_in_hull(residuals)
            if residual.norm() > (1 - 1e-4) * before.norm():
                break
        return residual

    def falls_along(self, residual: Tensor) -> bool:
        """Whether a short step down what is left of the subgradient gives half its predicted decrease of f."""
        down = self.oracle.origin.like(-residual)
        length = _SHORT * max(self.size, 1.0) / float(down.x.abs().max() or residual.abs().max())
        predicted = length * float(residual @ residual)
        if predicted <= max(self.tolerance * _SHORT * abs(self.loss), self.noise):
            return False
        change = self._change(Pair(length * down.x, length * down.y))
        self.unsolved |= change == math.inf
        return change < -predicted / 2

    def falls_within_bounds(self, residual: Tensor, negligible: float) -> bool:
        """Whether a short move down the projected gradient, or of one entry, lowers f by a real amount."""
        oracle = self.oracle
        bar = self.loss - _SHORT * (self.tolerance * abs(self.loss) + negligible) - self.noise
        down = (-residual / residual.abs().max()).nan_to_num()
        for length in (_SHORT, _SHORT / 10):
            moves = [Pair(x - oracle.x, 0 * oracle.y) for x in compass(oracle, oracle.x, (length,))]
            for move in [*moves, oracle.origin.like(length * down)]:
                if (found := self._nearby(move, length)) is not None and found.loss < bar:
                    return True
        return False

    def is_plateau(self) -> bool:
        """Whether f hardly depends on x here and does not rise on both sides, although x matters somewhere."""
        if self.size == 0:
            return False
        x, still = self.movable, 0 * self.oracle.y
        near = [self._change(Pair(side * max(_LONG, 1 / self.size) * x, still)) for side in (-1, 1)]
        flat = _FLAT * self.tolerance * abs(self.loss)
        if not all(abs(change) <= flat for change in near) or min(near) > self.noise:
            return False
        if min(near) < -self.noise:
            return True
        far = (abs(self._change(Pair(-fraction * x, still))) for fraction in (0.5, 1.0))
        return any(math.inf > change > _MATTERS * max(*near, self.noise) for change in far)

    def _nearby(self, move: Pair, length: float) -> Response | None:
        """None if y jumps to another minimum, which says nothing of this one."""
        y, found = self.oracle.y, self._respond(move)
        if found is None or (found.lower.point.y - y).abs().max() > 2 * length**0.5 * (1 + y.abs().max()):
            return None
        self.unsolved |= found.loss == math.inf
        return found if found.loss < math.inf else None

    def _change(self, move: Pair) -> float:
        """Infinite where a loss is not defined or y was not found."""
        found = self._respond(move)
        return math.inf if found is None else found.loss - self.loss

    def _respond(self, move: Pair) -> Response | None:
        oracle = self.oracle
        start = Pair(oracle.geometry.project(oracle.x + move.x), oracle.geometry.advance(self.lower, move.y))
        try:
            lower = linearise(oracle, respond(oracle, start, passes=_PASSES * self.iterations).lower.point)
            loss = oracle.read(oracle.upper_value(lower.point))[0] if self.is_feasible(lower) else math.inf
        except OUTSIDE_DOMAIN:
            return None
        return Response(lower, loss)


def projected_gradient(oracle: Oracle, lower: LowerGradient, iterations: int) -> tuple[Tensor, float, bool]:
    """The part of d + Jλ that a move within the bounds can follow, the ‖d‖ to judge it by, and whether λ converged.

    A wrong λ shows in the part for y, whatever is said of its convergence.
    """
    d = oracle.upper(lower.point)
    multiplier, converged = hypergradient(oracle, lower, d, iterations)[2:]
    d, image = oracle.geometry.restrict(lower, d), oracle.product(lower, multiplier)
    along = oracle.geometry.tangent(lower.point.x, d.x + image.x)
    return Pair(along(d.x + image.x), d.y + image.y).joined(), oracle.read(Pair(along(d.x), d.y).norm())[0], converged
