"""How much of the upper subgradient is left once the constraint has taken its share."""

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.optimize import nnls
from scipy.sparse.linalg import LinearOperator, lsmr
from torch import Tensor

from lightning_bilevel.derivatives.blocks import Pair
from lightning_bilevel.derivatives.oracle import NonFinite, Oracle

Array = NDArray[np.float64]


class Constraint:
    """The operator J at the oracle's point."""

    def __init__(self, oracle: Oracle) -> None:
        self.oracle = oracle
        self.lower = oracle.lower(products=True, precise=True)

    def product(self, w: Tensor) -> Pair:
        return self.oracle.product(self.lower, w)

    def norm(self, start: Tensor, iterations: int) -> float:
        """A lower bound on ‖J‖, by power iteration on JᵀJ."""
        image = self.product(start / start.norm())
        for _ in range(iterations):
            w = self.oracle.transposed_product(self.lower, image)
            image = self.product(w / w.norm().clamp_min(torch.finfo(w.dtype).tiny))
        return self.oracle.read(image.norm())[0]

    def stationarity(
        self, gradient: Tensor, multiplier: Tensor | None, iterations: int, radius: float, enough: float
    ) -> tuple[Tensor, bool]:
        """The shortest d + Jλ, and whether the search for it converged.

        At a kink of f, Wolfe's minimum-norm method adds subgradients: each is taken a short way down
        the present residual, and counts only if f really has a kink on that way.
        """
        residual, converged = self._project(_array(gradient), multiplier, iterations)
        residuals = [residual]
        while np.linalg.norm(residual) > 0.1 * enough and radius:
            other = self._beyond_kink(gradient, residual, radius)
            if other is None:
                break
            if len(residuals) > iterations // 2:
                converged = False
                break
            projected, also_converged = self._project(_array(other), multiplier, iterations)
            converged &= also_converged
            residuals.append(projected)
            before, residual = residual, _shortest_in_hull(residuals)
            if np.linalg.norm(residual) > (1 - 1e-4) * np.linalg.norm(before):
                break
        return self._tensor(residual), converged

    def _project(self, d: Array, guess: Tensor | None, iterations: int) -> tuple[Array, bool]:
        def forward(w: Array) -> Array:
            return _array(self.product(self._tensor(w)).joined())

        def backward(s: Array) -> Array:
            return _array(self.oracle.transposed_product(self.lower, self.oracle.origin.like(self._tensor(s))))

        if guess is not None:
            guessed = d + forward(_array(guess))
            d = guessed if np.linalg.norm(guessed) < np.linalg.norm(d) else d
        size = float(np.linalg.norm(d))
        if size == 0:
            return d, True
        tolerance = 1e-10 if self.oracle.y.dtype == torch.float64 else 1e-6
        operator = LinearOperator((len(d), len(self.oracle.y)), forward, backward, dtype=np.float64)
        solution, stop = lsmr(operator, -d / size, atol=tolerance, btol=tolerance, conlim=0, maxiter=iterations)[:2]
        residual = d + size * forward(solution)
        self.oracle.read()
        return residual, stop not in (6, 7)

    def _beyond_kink(self, gradient: Tensor, residual: Array, radius: float) -> Tensor | None:
        origin = self.oracle.origin
        move = self._tensor(residual * (-radius / np.abs(residual).max()))
        points = [origin.like(origin.joined() + share * move) for share in (1.0, 1.02)]
        near, far = (torch.cat(self.oracle.upper(point)[1:]) for point in points)
        try:
            jump, drift = self.oracle.read((near - gradient).norm(), (far - near).norm())
        except NonFinite:
            return None
        # A smooth gradient would change 50 times as much over the long stretch as over the short one.
        rounding = 100 * torch.finfo(gradient.dtype).eps * float(gradient.norm())
        return near if jump > 250 * max(drift, rounding) else None

    def _tensor(self, array: Array) -> Tensor:
        return torch.from_numpy(np.ascontiguousarray(array).ravel()).to(self.oracle.y)


def _array(tensor: Tensor) -> Array:
    return np.array(tensor.numpy(force=True), dtype=np.float64)


def _shortest_in_hull(vectors: list[Array]) -> Array:
    """Non-negative least squares with a row of ones gives the weights, up to their sum."""
    columns = np.stack(vectors, axis=1)
    factor = np.linalg.qr(columns / np.abs(columns).max(), mode="r")
    weights = nnls(np.vstack([factor, np.ones(len(vectors))]), np.r_[np.zeros(len(factor)), 1.0], maxiter=10_000)[0]
    shortest: Array = columns @ (weights / weights.sum())
    return shortest
