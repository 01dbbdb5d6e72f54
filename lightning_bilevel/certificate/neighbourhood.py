"""What f does when x really moves and y follows. Derivatives at one point cannot tell a plateau from a minimum."""

import math

import torch
from torch import Tensor

from lightning_bilevel.derivatives import NonFinite, Oracle, Pair
from lightning_bilevel.numerics.conjugate_gradients import conjugate_gradients

_TOLERANCE = 1e-3
"""Of conjugate gradients."""
_SHORT, _LONG = 0.01, 0.1
"""A step down the slope, and one across a plateau, as shares of x's largest entry."""
_ROUNDINGS = 100
_MATTERS = 10.0
"""x mattered at a place where moving it changes f this many times as much as here."""
_FLAT = 3.0
"""On a plateau f changes by less than this many stationarity tolerances of its size."""


class Neighbourhood:
    """f at nearby values of x, where one Newton step takes y along."""

    def __init__(self, oracle: Oracle, iterations: int, tolerance: float) -> None:
        self.oracle, self.iterations, self.tolerance = oracle, iterations, tolerance
        self.v, self.movable = oracle.lower().y, oracle.x
        self.loss, self.size = oracle.read(oracle.upper_value(), oracle.x.abs().max())
        self.rounding = _ROUNDINGS * torch.finfo(self.v.dtype).eps * abs(self.loss)

    def falls_along(self, residual: Tensor) -> bool:
        """Whether a short step down what is left of the subgradient lowers f as promised, and by a real amount."""
        down = self.oracle.origin.like(-residual)
        length = _SHORT * max(self.size, 1.0) / float(down.x.abs().max() or residual.abs().max())
        promised = length * float(residual @ residual)
        if promised <= max(self.tolerance * _SHORT * abs(self.loss), self.rounding):
            return False
        return self._change(length * down.x, length * down.y) < -promised / 2

    def is_plateau(self) -> bool:
        """Whether f hardly depends on x here and does not rise on both sides, although x matters somewhere."""
        if self.size == 0:
            return False
        x, still = self.movable, torch.zeros_like(self.v)
        near = [self._change(side * max(_LONG, 1 / self.size) * x, still) for side in (-1, 1)]
        flat = _FLAT * self.tolerance * abs(self.loss)
        if not all(abs(change) <= flat for change in near) or min(near) > self.rounding:
            return False
        if min(near) < -self.rounding:
            return True
        far = (abs(self._change(-share * x, still)) for share in (0.5, 1.0))
        return any(math.inf > change > _MATTERS * max(*near, self.rounding) for change in far)

    def _change(self, move_x: Tensor, move_y: Tensor) -> float:
        """Infinite where a loss is not defined, or no nearby y answers the move."""
        oracle = self.oracle
        point = Pair(oracle.x + move_x, oracle.y + move_y)
        try:
            lower = oracle.lower(point, products=True, precise=True)
            push = self.v - lower.y
            step = conjugate_gradients(lambda w: oracle.product(lower, w).y, push, self.iterations, _TOLERANCE)
            loss, moved, pushed = oracle.read(
                oracle.upper_value(Pair(point.x, point.y + step)), step.norm(), push.norm()
            )
        except NonFinite:
            return math.inf
        return math.inf if not moved and pushed > _TOLERANCE else loss - self.loss
