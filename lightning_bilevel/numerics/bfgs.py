"""Quasi-Newton directions, from a memory that is bounded whatever the number of steps."""

from dataclasses import dataclass, field

import torch
from torch import Tensor

DENSE_LIMIT = 600
"""Up to this many unknowns the inverse Hessian is a matrix, which copes far better with kinks."""
_PAIRS, _LEAST_PAIRS, _ENTRIES = 20, 3, 2**22
"""L-BFGS keeps so many pairs, and fewer where their moves would hold more than so many numbers."""


@dataclass
class InverseHessian:
    """BFGS for a small problem and L-BFGS for a large one."""

    scale: float = 0.0
    matrix: Tensor | None = None
    moves: list[Tensor] = field(default_factory=list)
    changes: list[Tensor] = field(default_factory=list)
    weights: list[float] = field(default_factory=list)

    @property
    def empty(self) -> bool:
        return self.matrix is None and not self.moves

    def times(self, gradient: Tensor) -> Tensor:
        if self.matrix is not None:
            return self.matrix @ gradient
        result, shares = gradient.clone(), []
        pairs = list(zip(self.moves, self.changes, self.weights, strict=True))
        for move, change, weight in reversed(pairs):
            shares.append(weight * (move @ result))
            result.addcmul_(change, shares[-1], value=-1)
        result.mul_(self.scale)
        for (move, change, weight), share in zip(pairs, reversed(shares), strict=True):
            result.addcmul_(move, share - weight * (change @ result))
        return result

    def update(self, move: Tensor, change: Tensor, inner: float, change_norm: float) -> None:
        """Learn that the gradient changed by `change` over `move`, where `inner` = ⟨move, change⟩ > 0."""
        self.scale = inner / change_norm / change_norm
        if len(move) > DENSE_LIMIT:
            keep = min(max(_ENTRIES // len(move), _LEAST_PAIRS), _PAIRS) - 1
            self.moves, self.changes = [*self.moves[-keep:], move], [*self.changes[-keep:], change]
            self.weights = [*self.weights[-keep:], 1 / inner]
            return
        matrix = self.matrix
        if matrix is None:
            matrix = self.scale * torch.eye(len(move), dtype=move.dtype, device=move.device)
        image = matrix @ change
        half = torch.outer(move / inner, (1 + change @ image / inner) / 2 * move - image)
        self.matrix = matrix + half + half.T
