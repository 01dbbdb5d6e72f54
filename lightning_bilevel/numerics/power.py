"""The power iteration, for a symmetric matrix that drifts and may be seen through noise."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.linalg import vector_norm

_LEAST_ALIGNMENT = 0.05
"""Bounds `spread` where the mean matrix is all but zero along the vector."""


@dataclass
class PowerIteration:
    """Follows the norm of a matrix H, at one product a round."""

    vector: Tensor | None = None
    """The estimate p of the top eigenvector."""
    norm: float = 0.0
    along: float = 0.0
    """The running mean of |⟨p, Hp⟩|."""
    across: float = 0.0
    """The running mean of the square of what is left of Hp, over the square of `norm`."""

    @property
    def spread(self) -> float:
        """The variance of H between rounds over its mean, which bounds a stable stochastic step as `norm` does."""
        return self.across * self.norm / max(self.along / self.norm, _LEAST_ALIGNMENT) if self.norm else 0.0

    def update(self, times: Callable[[Tensor], Tensor], weight: float, inertia: float) -> float:
        """It returns ‖Hp‖, which has `weight` in the running means. The last p has `inertia` in the next."""
        assert self.vector is not None
        image = times(self.vector)
        length, stretched, inner = torch.stack([*map(vector_norm, (self.vector, image)), image @ self.vector]).tolist()
        length = length or 1.0
        norm, along = stretched / length, inner / length / length
        self.vector = unit(image).mul_(-1 if along < 0 else 1).add_(self.vector, alpha=inertia / length)
        self.norm += weight * (norm - self.norm)
        if self.norm > 0:
            self.along += weight * (abs(along) - self.along)
            self.across += weight * (max((norm / self.norm) ** 2 - (along / self.norm) ** 2, 0.0) - self.across)
        return float(norm)

    def at_least(self, norm: float) -> None:
        """Take in a lower bound that was found elsewhere."""
        self.norm = max(self.norm, norm)


def unit(vector: Tensor) -> Tensor:
    """A fresh vector of length one, or zero for zero."""
    return vector.div(vector_norm(vector)).nan_to_num_(0.0, 0.0, 0.0)
