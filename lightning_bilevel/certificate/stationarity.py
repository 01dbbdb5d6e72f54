"""Stationarity: the least ‖d + Jλ‖ over λ and over the subgradients d of f nearby."""

import torch
from torch import Tensor

from lightning_bilevel.derivatives.blocks import Pair
from lightning_bilevel.derivatives.oracle import NonFinite, Oracle
from lightning_bilevel.numerics.hull import shortest_in_hull
from lightning_bilevel.numerics.least_squares import least_squares


class Constraint:
    """The operator J at the oracle's point."""

    def __init__(self, oracle: Oracle) -> None:
        self.oracle = oracle
        self.lower = oracle.lower(products=True, precise=True)

    def product(self, w: Tensor) -> Pair:
        return self.oracle.product(self.lower, w)

    def stationarity(
        self, gradient: Tensor, multiplier: Tensor | None, iterations: int, radius: float, enough: float
    ) -> tuple[Tensor, bool]:
        """The shortest d + Jλ, and whether the search for it converged.

        At a kink of f, Wolfe's minimum-norm method adds subgradients: each is taken a short way down
        the present residual, and counts only if f really has a kink on that way.
        """
        residual, converged = self._project(gradient, multiplier, iterations)
        residuals = [residual]
        while residual.norm() > 0.1 * enough and radius and iterations:
            other = self._beyond_kink(gradient, residual, radius)
            if other is None:
                break
            if len(residuals) > iterations // 2:
                converged = False
                break
            projected, also_converged = self._project(other, multiplier, iterations)
            converged &= also_converged
            residuals.append(projected)
            before, residual = residual, shortest_in_hull(residuals)
            if residual.norm() > (1 - 1e-4) * before.norm():
                break
        return residual, converged

    def _project(self, d: Tensor, guess: Tensor | None, iterations: int) -> tuple[Tensor, bool]:
        def forward(w: Tensor) -> Tensor:
            return self.product(w).joined()

        def backward(s: Tensor) -> Tensor:
            return self.oracle.transposed_product(self.lower, self.oracle.origin.like(s))

        if guess is not None:
            guessed = d + forward(guess)
            d = guessed if guessed.norm() < d.norm() else d
        if not iterations:
            self.oracle.read()
            return d, False
        tolerance = 1e-10 if d.dtype == torch.float64 else 1e-6
        solution, converged = least_squares(forward, backward, -d, iterations, tolerance)
        residual = d + forward(solution)
        self.oracle.read()
        return residual, converged

    def _beyond_kink(self, gradient: Tensor, residual: Tensor, radius: float) -> Tensor | None:
        origin = self.oracle.origin
        move = residual * (-radius / residual.abs().max())
        points = [origin.like(origin.joined() + length * move) for length in (1.0, 1.02)]
        near, far = (torch.cat(self.oracle.upper(point)[1:]) for point in points)
        try:
            jump, drift = self.oracle.read((near - gradient).norm(), (far - near).norm())
        except NonFinite:
            return None
        # A smooth gradient would change 50 times as much over the long stretch as over the short one.
        rounding = 100 * torch.finfo(gradient.dtype).eps * float(gradient.norm())
        return near if jump > 250 * max(drift, rounding) else None
