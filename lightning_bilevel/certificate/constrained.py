"""The parts of the certificate that differ for a problem with bounds or proximal terms."""

import math

import torch
from torch import Tensor

from lightning_bilevel.certificate.neighbourhood import Neighbourhood
from lightning_bilevel.derivatives import LowerGradient, NonFinite, Oracle, Pair
from lightning_bilevel.numerics.hull import shortest_in_hull
from lightning_bilevel.solvers.adaptive.follower import Answer, answer, slope_at
from lightning_bilevel.solvers.adaptive.reduced_phase import compass

_PASSES = 5
"""For finding y at another x, for each iteration that the certificate is allowed."""
_SAMPLES = 20
_SHORT = 0.01
"""The longer of the two steps that look for a fall of f, as a share of x's size or of 1."""


class ConstrainedNeighbourhood(Neighbourhood):
    """f at nearby values of x within its bounds, where y goes to the nearby minimum of g within its own."""

    def __init__(self, oracle: Oracle, iterations: int, tolerance: float) -> None:
        super().__init__(oracle, iterations, tolerance)
        self.lower = oracle.lower(products=True, precise=True)
        if (restored := self._answer(oracle.x, oracle.y)) is not None:
            self.loss = restored.loss
        box = oracle.geometry.region.boxes.get("upper")
        inside = True if box is None else (box.low < oracle.x) & (oracle.x < box.high)
        self.movable = oracle.x * (~oracle.geometry.region.has_term("upper") & inside)
        (self.size,) = oracle.read(self.movable.abs().max())

    def beyond_kinks(self, residual: Tensor, radius: float, enough: float) -> Tensor:
        """The shortest mean of the slopes within `radius`. f has a kink wherever an entry of y comes free."""
        oracle, residuals = self.oracle, [residual]
        while radius and residual.norm() > enough and len(residuals) < _SAMPLES:
            move = oracle.origin.like(residual * (-radius / residual.abs().max()))
            if (found := self._nearby(move, radius)) is None:
                break
            residuals.append(projected_slope(oracle, found.lower, self.iterations)[0])
            before, residual = residual, shortest_in_hull(residuals)
            if residual.norm() > (1 - 1e-4) * before.norm():
                break
        return residual

    def falls(self, residual: Tensor, negligible: float) -> bool:
        """Whether a short move down the slope, or of one entry, lowers f by a real amount."""
        oracle, still = self.oracle, torch.zeros_like(self.v)
        bar = self.loss - _SHORT * (self.tolerance * abs(self.loss) + negligible) - self.rounding
        down = (-residual / residual.abs().max()).nan_to_num()
        for length in (_SHORT, _SHORT / 10):
            moves = [Pair(x - oracle.x, still) for x in compass(oracle, (length,))]
            for move in [*moves, oracle.origin.like(length * down)]:
                if (found := self._nearby(move, length)) is not None and found.loss < bar:
                    return True
        return False

    def _nearby(self, move: Pair, length: float) -> Answer | None:
        """None if y jumps to another minimum, which says nothing of this one."""
        oracle = self.oracle
        found = self._answer(oracle.x + move.x, oracle.geometry.advance(self.lower, move.y))
        reach = 2 * length**0.5 * (1 + oracle.y.abs().max())
        return found if found and (found.lower.point.y - oracle.y).abs().max() <= reach else None

    def _answer(self, x: Tensor, y: Tensor) -> Answer | None:
        try:
            found = answer(self.oracle, Pair(self.oracle.geometry.project(x), y), _PASSES * self.iterations)
        except NonFinite:
            return None
        return found if found.loss < math.inf else None

    def _change(self, move_x: Tensor, move_y: Tensor) -> float:
        found = self._answer(self.oracle.x + move_x, self.oracle.y)
        return math.inf if found is None else found.loss - self.loss


def projected_slope(oracle: Oracle, lower: LowerGradient, iterations: int) -> tuple[Tensor, float, bool]:
    """What of f's slope a move within the bounds can follow, the ‖d‖ to judge it by, and whether λ converged."""
    (x, y), _, converged = slope_at(oracle, lower, iterations)
    along = oracle.geometry.tangent(lower.point.x, x)
    d = oracle.geometry.restrict(lower, oracle.upper(lower.point))
    return Pair(along(x), y).joined(), oracle.read(Pair(along(d.x), d.y).norm())[0], converged
