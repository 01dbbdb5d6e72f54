"""Resilient propagation (Riedmiller and Braun, 1993): a step length for each entry, from its gradient's signs."""

from dataclasses import dataclass

import torch
from torch import Tensor

_SHRINK, _RECOVER, _EXPAND = 0.5, 1.2, 1.5
_LEAST_SECANT = 0.1
"""A secant step stays this share of the last move away from both of its ends."""


@dataclass
class Rprop:
    """Two things differ from the original. Agreeing signs restore a radius to 1, but take it further only on the
    caller's word. And an entry whose sign has turned goes to where the secant puts its zero."""

    radii: Tensor
    before_rejection: Tensor | None = None

    def lengths(self, move: Tensor, before: Tensor, now: Tensor, turned: Tensor, expand: Tensor) -> Tensor:
        """How far each entry may go next, given the last move and the gradients at its two ends."""
        onward = torch.where(expand, _EXPAND * self.radii, self.radii.maximum((_RECOVER * self.radii).clamp_max(1)))
        self.radii = torch.where(turned, _SHRINK * self.radii, onward)
        secant = (now / (now - before)).clamp(_LEAST_SECANT, 1 - _LEAST_SECANT) * move.abs()
        return torch.where(turned, secant, self.radii)

    def reject(self, move: Tensor) -> None:
        """Make the next steps shorter than a move that failed, also where that was well inside the radius."""
        self.before_rejection = self.radii
        self.radii = _SHRINK * self.radii.minimum(move.abs().maximum(_SHRINK**2 * self.radii))

    def pardon(self) -> None:
        """Undo the last `reject`."""
        self.radii = self.radii if self.before_rejection is None else self.before_rejection
