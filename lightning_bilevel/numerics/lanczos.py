"""The extreme eigenvalues of a symmetric operator, by the Lanczos iteration.

SciPy's `eigsh` gives nothing when its budget runs out, holds a basis on the host, and raises for a
zero operator or a single element. This keeps three vectors on the device and always answers.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import torch
from scipy.linalg import eigh_tridiagonal
from torch import Tensor

Operator = Callable[[Tensor], Tensor]


class Spectrum(NamedTuple):
    least: float
    """An upper bound on the least eigenvalue: the curvature along `least_direction`."""
    norm: float
    """A lower bound on the largest eigenvalue in magnitude."""
    converged: bool
    """Whether `least` is within the tolerance of an eigenvalue."""
    coordinates: list[float]


def lanczos(operator: Operator, start: Tensor, iterations: int, tolerance: float) -> Spectrum:
    """Iterate until the least eigenvalue is known to `tolerance` times the norm."""
    diagonal: list[float] = []
    beside: list[float] = []
    for _, alpha, beta in _recurrence(operator, start):
        diagonal.append(alpha)
        if not np.isfinite(alpha + beta):
            return Spectrum(np.nan, np.nan, False, [1.0])
        values, vectors = eigh_tridiagonal(np.array(diagonal), np.array(beside))
        norm = float(np.abs(values).max())
        converged = beta * abs(vectors[-1, 0]) <= tolerance * norm
        # Early on, a small residual may only mean that the start was nearly blind to the least direction.
        settled = len(diagonal) >= min(len(start), 10) or beta <= 1e-3 * tolerance * norm
        if (converged and settled) or len(diagonal) >= iterations:
            break
        beside.append(beta)
    return Spectrum(float(values[0]), norm, bool(converged), vectors[:, 0].tolist())


def least_direction(operator: Operator, start: Tensor, spectrum: Spectrum) -> Tensor:
    """The unit vector that goes with `spectrum.least`, from a second run of the same recurrence."""
    direction = torch.zeros_like(start)
    for weight, (vector, _, _) in zip(spectrum.coordinates, _recurrence(operator, start), strict=False):
        direction.add_(vector, alpha=weight)
    return direction.div_(direction.norm())


def _recurrence(operator: Operator, start: Tensor) -> Iterator[tuple[Tensor, float, float]]:
    vector, previous, beta = start / start.norm(), start, 0.0
    while True:
        image = operator(vector)
        along = image @ vector
        image = image.addcmul(vector, along, value=-1).sub_(previous, alpha=beta)
        alpha, beta = torch.stack([along, image.norm()]).tolist()
        yield vector, alpha, beta
        vector, previous = image.div_(beta), vector
