"""Resilient propagation: a step length for each entry, from the signs of its gradients."""

from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass
class Rprop:
    """Riedmiller and Braun (1993), without their backtracking. The lengths start at 1."""

    lengths: Tensor | None = None
    signs: Tensor | None = None

    def step(self, gradient: Tensor, longest: Tensor | float, grow: float = 1.3, shrink: float = 0.5) -> Tensor:
        """The move. An entry's length grows while its sign stays, up to `longest`, and shrinks when it turns."""
        signs = gradient.sign()
        lengths = torch.ones_like(signs) if self.lengths is None else self.lengths
        if self.signs is not None:
            agreement = signs * self.signs
            lengths = torch.where(agreement > 0, grow * lengths, torch.where(agreement < 0, shrink * lengths, lengths))
        self.lengths, self.signs = lengths.minimum(torch.as_tensor(longest).to(lengths)), signs
        return -signs * self.lengths

    def reject(self, shrink: float = 0.25) -> None:
        """Learn that the last move was taken back. The lengths shrink by more than at a turn."""
        self.lengths, self.signs = None if self.lengths is None else shrink * self.lengths, None
