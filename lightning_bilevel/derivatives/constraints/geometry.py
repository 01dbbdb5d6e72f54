"""What bounds and proximal terms do to one step's derivatives and moves.

y is optimal where y = P(u), with u = y - s∇_y g. The residual (y - P(u))/s takes the place of v, and a move of y is
a move of u. With D = ∂P/∂u, which for bounds and L1 is 1 on the free entries and 0 on the rest, H becomes the
symmetric DHD + D(I - D)/s. On a problem with neither bounds nor terms, every method leaves its vector as it is.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from lightning_bilevel.derivatives.blocks import Pair
from lightning_bilevel.derivatives.gradients import Differentiator, LowerGradient, UpperGradient

Second = Callable[[LowerGradient, Tensor | None, Tensor], list[Tensor]]


class Geometry:
    """`second` is the product with the smooth part's second derivatives."""

    def __init__(self, engine: Differentiator, second: Second) -> None:
        self._engine, self._second, self.region = engine, second, engine.problem.region

    def project(self, x: Tensor) -> Tensor:
        with torch.no_grad():
            return self.region.prox("upper", x, 0.0)

    def admit(self, point: Pair) -> Pair:
        """With y on the constraints that its x sets. Outside them g may be lower than at the answer."""
        self._engine.hold_x(point.x)
        with torch.no_grad():
            return Pair(point.x, self.region.prox("lower", point.y, 0.0))

    def tangent(self, x: Tensor, gradient: Tensor) -> Callable[[Tensor], Tensor]:
        """The projection onto the moves of x that stay on the constraints which `gradient` presses it against."""
        region, free, point = self.region, None, None
        if box := region.boxes.get("upper"):
            free = ~((x <= box.low) & (gradient >= 0) | (x >= box.high) & (gradient <= 0))
        if "upper" in region.mapped:
            nudge = torch.finfo(x.dtype).eps ** 0.5 * (gradient / gradient.abs().max()).nan_to_num(0.0)
            image = region.through_terms("upper", point := (x - nudge).requires_grad_(), 0.0)

        def along(vector: Tensor) -> Tensor:
            vector = vector if point is None else torch.autograd.grad(image, point, vector, retain_graph=True)[0]
            return vector if free is None else vector * free

        return along

    def downhill(self, x: Tensor, gradient: Tensor) -> Tensor:
        """The part of a gradient in x that a step can follow."""
        return self.tangent(x, gradient)(gradient)

    def restrict(self, lower: LowerGradient, d: UpperGradient) -> UpperGradient:
        """f's subgradient through P."""
        if lower.smooth is None:
            return d
        pulled = self._pull_back(lower, d.y)
        return UpperGradient(d.value, d.x + pulled.x, pulled.y)

    def free(self, lower: LowerGradient, w: Tensor) -> Tensor:
        """Dw."""
        return w if lower.smooth is None else self._pull_back(lower, w).y

    def product(self, lower: LowerGradient, w: Tensor) -> Pair:
        if lower.smooth is None:
            return Pair(*self._second(lower, None, w))
        pulled, step = self._pull_back(lower, w), lower.smooth.step
        mixed, image = self._second(lower, None, pulled.y)
        again = self._pull_back(lower, image + (w - pulled.y) / step)
        return Pair(mixed + again.x - pulled.x / step, again.y)

    def transposed_product(self, lower: LowerGradient, s: Pair) -> Tensor:
        if lower.smooth is None:
            return self._second(lower, s.x, s.y)[-1]
        move = self._push_forward(lower, s)
        return self.free(lower, self._second(lower, s.x, move)[-1] + (s.y - move) / lower.smooth.step)

    def settle(self, lower: LowerGradient, y: Tensor, rate: float) -> Tensor:
        """Where a step to `y`, taken along v at `rate`, really ends. Free entries stay, and the rest stick."""
        if lower.smooth is None:
            return y
        return self._prox(lower, y.add(lower.smooth.subgradient, alpha=rate), rate)

    def newton_target(self, lower: LowerGradient) -> Tensor:
        """The right-hand side for a step that `advance` takes."""
        if lower.smooth is None:
            return -lower.y
        return self.free(lower, lower.smooth.step * self._second(lower, None, lower.y)[-1] - lower.y)

    def advance(self, lower: LowerGradient, step: Tensor, fraction: float = 1.0) -> Tensor:
        """y after a fraction of a proximal gradient step plus `step`. Without P, after `step` alone."""
        y = lower.point.y.add(step, alpha=fraction)
        if lower.smooth is None:
            return y
        rate = fraction * lower.smooth.step
        return self._prox(lower, y.sub_(lower.smooth.gradient, alpha=rate), rate)

    def _prox(self, lower: LowerGradient, u: Tensor, step: float) -> Tensor:
        self._engine.hold_x(lower.point.x)
        with torch.no_grad():
            return self.region.prox("lower", u, step)

    def _linearised(self, lower: LowerGradient) -> tuple[Tensor, list[Tensor]]:
        """P(u) with its graph, and the leaves of that: x's parameters and then u."""
        assert lower.smooth is not None
        self._engine.hold_x(lower.point.x)
        u = lower.point.y.sub(lower.smooth.gradient, alpha=lower.smooth.step).requires_grad_()
        return self.region.prox("lower", u, lower.smooth.step), [*self._engine.problem.x.parameters, u]

    def _pull_back(self, lower: LowerGradient, w: Tensor) -> Pair:
        *for_x, for_u = torch.autograd.grad(*self._linearised(lower), w, allow_unused=True)
        return Pair(self._engine.problem.x.flatten(for_x), torch.zeros_like(w) if for_u is None else for_u)

    def _push_forward(self, lower: LowerGradient, s: Pair) -> Tensor:
        """The pull-back is linear in w, so its own pull-back is P's derivative along s."""
        w = torch.zeros_like(s.y).requires_grad_()
        pulled = torch.autograd.grad(*self._linearised(lower), w, create_graph=True, allow_unused=True)
        along = [*self._engine.problem.x.unflatten(s.x), s.y]
        inner = torch.stack([(p * a).sum() for p, a in zip(pulled, along, strict=True) if p is not None]).sum()
        return torch.autograd.grad(inner, w)[0]
