"""L-BFGS steps towards a root that moves with x, at no cost in passes."""

from collections.abc import Callable
from dataclasses import dataclass, field

import torch
from torch import Tensor
from torch.linalg import vector_norm

from lightning_bilevel.derivatives import Oracle
from lightning_bilevel.solvers.adaptive.bfgs import InverseHessian

_PAIRS = 5


@dataclass
class Secant:
    """Learns the curvature from successive steps, and takes no line search.

    Between two steps x moves too, which changes the gradient and so spoils the pair. Three guards take the
    place of the line search: a pair's curvature is raised to a floor, a pair far stiffer than ‖H‖ is dropped,
    and in a direction that no pair covers the step is at most a few plain ones.
    """

    inverse: InverseHessian = field(default_factory=InverseHessian)
    point: Tensor | None = None
    image: Tensor | None = None

    def learn(self, oracle: Oracle, point: Tensor, image: Tensor, norm: float, floor: float, shift: float = 0) -> None:
        """Note that `image` + `shift` · `point` is the gradient at `point`, up to a constant. `norm` is ‖H‖."""
        last_point, last_image, self.point, self.image = self.point, self.image, point, image
        if last_point is None or last_image is None:
            return
        move = point - last_point
        length = vector_norm(move)
        # A pair of unit length keeps its products in range, however short the steps become.
        move, change = move.div_(length), (image - last_image).div_(length)
        moved, inner, changed = oracle.read(length, move @ change, vector_norm(change))
        if moved < 1e3 * torch.finfo(move.dtype).tiny ** 0.5:  # Its square underflows.
            return
        lift = max(shift, floor - inner)
        square = changed * changed + lift * (2 * inner + lift)
        inner += lift
        if 0 < square < min(5 * (norm + shift) * inner, torch.finfo(move.dtype).max):
            self.inverse.remember(move, change.add_(move, alpha=lift), inner, square**0.5, _PAIRS)

    def move(self, gradient: Tensor, rate: float) -> Tensor:
        """The displacement for this step, as a fresh tensor. `rate` is that of a plain gradient step."""
        if self.inverse.empty:
            return gradient * -rate
        self.inverse.scale = min(self.inverse.scale, 6 * rate)
        return self.inverse.times(gradient).neg_()

    def shaped_move(self, gradient: Tensor, rate: float, solve: Callable[[Tensor], Tensor], bold: bool) -> Tensor:
        """As `move`, where a plain step goes down `solve(gradient)`. With `bold`, no pair shortens that step."""
        if self.inverse.empty:
            return solve(gradient).mul_(-rate)
        change = self.inverse.changes[-1]
        scale = (change @ solve(change) * self.inverse.weights[-1]).reciprocal_().clamp_(bold * rate, 6 * rate)
        return self.inverse.times(gradient, lambda rest: solve(rest).mul_(scale)).neg_()
