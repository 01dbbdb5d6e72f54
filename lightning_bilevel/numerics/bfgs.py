"""BFGS with a weak Wolfe line search, in a memory that is bounded whatever the number of steps."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Generic, NamedTuple, TypeVar

import torch
from torch import Tensor

from lightning_bilevel.numerics.line_search import weak_wolfe

T = TypeVar("T")

DENSE_LIMIT = 600
"""Up to this many unknowns the inverse Hessian is a matrix, which copes far better with kinks."""
_PAIRS, _LEAST_PAIRS, _ENTRIES = 20, 3, 2**22
"""L-BFGS keeps 20 pairs, and as few as 3 where their moves would hold more than 2²² numbers."""
_GROWTH = 4.0
"""The most that a step may exceed the one before."""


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
        result, coefficients = gradient.clone(), []
        pairs = list(zip(self.moves, self.changes, self.weights, strict=True))
        for move, change, weight in reversed(pairs):
            coefficients.append(weight * (move @ result))
            result.addcmul_(change, coefficients[-1], value=-1)
        result.mul_(self.scale)
        for (move, change, weight), coefficient in zip(pairs, reversed(coefficients), strict=True):
            result.addcmul_(move, coefficient - weight * (change @ result))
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


class Trial(NamedTuple, Generic[T]):
    """The function at the end of a move."""

    change: float
    gradient: Tensor
    move: Tensor
    """The move that was made, which bounds may have cut short."""
    result: T


@dataclass
class Bfgs:
    """One line search a call. It also works at kinks (Lewis and Overton, 2013)."""

    stride: float = 0.0
    """About the length of the last step, which is that of a first one down the gradient."""
    inverse: InverseHessian = field(default_factory=InverseHessian)

    def step(
        self,
        evaluate: Callable[[Tensor], Trial[T] | None],
        gradient: Tensor,
        shortest: float,
        noise: float,
        tangent: Callable[[Tensor], Tensor] = lambda vector: vector,
    ) -> T | None:
        """The `result` of the best move, or None if not even steepest descent leads down.

        Args:
            evaluate: The function after a move, or None to rule that move out.
            gradient: At the present point.
            shortest: Moves below this length change nothing.
            noise: The rounding error of the function's value.
            tangent: Projects onto the directions that the active bounds leave free.
        """
        gradient, steepest = tangent(gradient), self.inverse.empty
        direction = gradient * (-self.stride / gradient.norm()) if steepest else -tangent(self.inverse.times(gradient))
        slope, length = torch.stack([gradient @ direction, direction.norm()]).tolist()

        def along(step: float) -> tuple[float, float, Trial[T]] | None:
            trial = evaluate(step * direction)
            return None if trial is None else (trial.change, float(trial.gradient @ direction), trial)

        best = None
        if slope < 0 and 0 < length < math.inf:
            best = weak_wolfe(along, slope, shortest / length, _GROWTH * self.stride / length, noise)
        if best is None:
            self.inverse = InverseHessian()
            return None if steepest else self.step(evaluate, gradient, shortest, noise, tangent)
        change = tangent(best.gradient) - gradient
        inner, moved, changed = torch.stack([best.move @ change, best.move.norm(), change.norm()]).tolist()
        self.stride, epsilon = max(moved, self.stride / 2), torch.finfo(change.dtype).eps
        if inner > epsilon * moved * changed and changed > epsilon * float(gradient.norm()):
            self.inverse.update(best.move, change, inner, changed)
        return best.result
