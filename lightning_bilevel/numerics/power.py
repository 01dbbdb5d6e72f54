"""The power iteration, for a symmetric matrix that drifts and may be seen through noise."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.linalg import vector_norm


@dataclass
class PowerIteration:
    """Follows the norm of a matrix H, at one product a round."""

    vector: Tensor | None = None
    """The estimate p of the top eigenvector."""
    norm: float = 0.0

    def update(self, times: Callable[[Tensor], Tensor], weight: float, inertia: float, least: float = 0.0) -> None:
        """‖Hp‖ has `weight` in the running mean, which is at least `least` times it. p has `inertia` in the next p."""
        assert self.vector is not None
        image = times(self.vector)
        length, stretched, inner = torch.stack([*map(vector_norm, (self.vector, image)), image @ self.vector]).tolist()
        length = length or 1.0
        norm = stretched / length
        self.vector = unit(image).mul_(-1 if inner < 0 else 1).add_(self.vector, alpha=inertia / length)
        self.norm += weight * (norm - self.norm)
        self.norm = max(self.norm, least * norm)


def unit(vector: Tensor) -> Tensor:
    """A fresh vector of length one, or zero for zero."""
    return vector.div(vector_norm(vector)).nan_to_num_(0.0, 0.0, 0.0)
