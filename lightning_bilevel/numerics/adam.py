"""Adam's direction (Kingma and Ba, 2015), for gradients of any scale."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

_RANGE = 1e6
"""Gradients are kept within this factor of 1, so that their squares stay in range."""
_EPSILON = 1e-6
"""Adam's ε, as a fraction of the mean root square."""


@dataclass
class Adam:
    """The moments are plain means until they have seen 1/(1 - β) gradients, in the place of bias correction."""

    count: int = 0
    scale: float = 0.0
    mean: Tensor | None = None
    square: Tensor | None = None

    def copy(self) -> "Adam":
        mean, square = (None if moment is None else moment.clone() for moment in (self.mean, self.square))
        return replace(self, mean=mean, square=square)

    def direction(self, gradient: Tensor, size: float, betas: tuple[float, float]) -> Tensor:
        """A fresh vector with entries of about ±1, given the gradient and its norm. It changes the moments in place."""
        if self.mean is None or self.square is None:
            if size == 0:
                return torch.zeros_like(gradient)
            self.mean, self.square = torch.zeros_like(gradient), torch.zeros_like(gradient)
            self.scale = size
        if size > _RANGE * self.scale:
            shrink, self.scale = self.scale / size, size
            self.mean, self.square = self.mean * shrink, self.square * shrink**2
        gradient = gradient / self.scale
        self.count += 1
        self.mean.lerp_(gradient, max(1 - betas[0], 1 / self.count))
        self.square.lerp_(gradient.square_(), max(1 - betas[1], 1 / self.count))
        spread = torch.sqrt(self.square, out=gradient)
        return torch.div(self.mean, spread.add_(spread.mean() * _EPSILON + _EPSILON**3), out=spread)
