"""The point of a convex hull that is nearest to the origin."""

from collections.abc import Sequence

import numpy as np
from scipy.optimize import nnls
from torch import Tensor


def shortest_in_hull(vectors: Sequence[Tensor]) -> Tensor:
    """Non-negative least squares with a row of ones gives the weights, up to their sum.

    It works on the vectors' coordinates in an orthonormal basis, so that only products of them leave their device.
    """
    basis: list[Tensor] = []
    coordinates = np.zeros((len(vectors), len(vectors)))
    for column, rest in enumerate(vectors):
        for row, axis in enumerate(basis):
            coordinates[row, column] = along = float(axis @ rest)
            rest = rest.sub(axis, alpha=along)
        coordinates[column, column] = length = float(rest.norm())
        basis.append(rest / (length or 1.0))
    rows = np.vstack([coordinates / (np.abs(coordinates).max() or 1.0), np.ones(len(vectors))])
    weights = nnls(rows, np.r_[np.zeros(len(vectors)), 1.0], maxiter=10_000)[0]
    terms = [vector * float(weight) for vector, weight in zip(vectors, weights / weights.sum(), strict=True)]
    return sum(terms[1:], terms[0])
