"""Nonsmooth terms and constraints for `proximal_terms`, each known by its proximal map."""

from collections.abc import Callable

import torch
from torch import Tensor

from lightning_bilevel.errors import SetupError


class Proximal:
    """A convex term R of your own, on one parameter.

    Write both functions with torch's operations, and let them use x as a loss would: the hypergradient comes from
    differentiating `prox`.

    Args:
        parameter: The parameter that R acts on.
        prox: `prox(point, step)` is the w that minimises step · R(w) + ½‖w - point‖², in the parameter's shape.
        value: `value(w)` is R(w). Pass None for a constraint, whose `prox` is a projection.

    Example:
        >>> weights = torch.nn.Parameter(torch.tensor([3.0, 4.0]))
        >>> ball = Proximal(weights, lambda point, step: point / point.norm().clamp_min(1), None)
        >>> ball.prox(weights.detach(), 1.0)
        tensor([0.6000, 0.8000])
    """

    def __init__(
        self, parameter: Tensor, prox: Callable[[Tensor, float], Tensor], value: Callable[[Tensor], Tensor] | None
    ) -> None:
        if not isinstance(parameter, Tensor):
            raise SetupError(
                f"{type(self).__name__} got {type(parameter).__name__} as its parameter. Make one term for each "
                "`nn.Parameter`."
            )
        self.parameter, self.prox, self.value = parameter, prox, value


class L1(Proximal):
    """Σ strengthᵢ · |wᵢ|, which makes entries exactly zero. `strength` is a number or a tensor that broadcasts.

    Example:
        >>> L1(torch.zeros(3), 1.0).prox(torch.tensor([2.0, 0.25, -1.0]), 0.5)
        tensor([ 1.5000,  0.0000, -0.5000])
    """

    def __init__(self, parameter: Tensor, strength: Tensor | float) -> None:
        super().__init__(parameter, self._shrink, lambda weights: (self.strength * weights.abs()).sum())
        self.strength = _strength(self, strength, parameter.shape)

    def _shrink(self, point: Tensor, step: float) -> Tensor:
        threshold = step * self.strength
        return torch.where(point.abs() >= threshold, point - threshold * point.sign(), 0.0)


class GroupL1(Proximal):
    """Σ strengthₖ · ‖group k‖, which makes whole groups exactly zero.

    Args:
        parameter: The parameter that it acts on.
        strength: A number, or a tensor with one entry for each group.
        groups: Each entry's group, counted from 0, in a shape that broadcasts. None makes each row a group, and
            `torch.arange(columns)` each column.
    """

    def __init__(self, parameter: Tensor, strength: Tensor | float, groups: Tensor | None = None) -> None:
        super().__init__(parameter, self._shrink, lambda weights: (self.strength * self._squares(weights).sqrt()).sum())
        if groups is None:
            groups = torch.arange(len(parameter) if parameter.ndim else 1).view(
                parameter.shape[:1] + (1,) * (parameter.ndim - 1)
            )
        groups = torch.as_tensor(groups, device=parameter.device)
        if groups.is_floating_point() or not fits(groups, parameter.shape) or groups.min() < 0:
            raise SetupError(
                f"`groups` got a {groups.dtype} tensor of shape {tuple(groups.shape)}. Pass whole numbers from 0, in a "
                f"shape that broadcasts to {tuple(parameter.shape)}."
            )
        self.groups, self._count = groups.long().expand_as(parameter), int(groups.max()) + 1
        self.strength = _strength(self, strength, torch.Size([self._count]))

    def _squares(self, point: Tensor) -> Tensor:
        return point.new_zeros(self._count).index_add(0, self.groups.flatten(), point.flatten().square())

    def _shrink(self, point: Tensor, step: float) -> Tensor:
        squares, threshold = self._squares(point), step * self.strength
        kept = squares > threshold.square()
        return point * torch.where(kept, 1 - threshold * torch.where(kept, squares, 1.0).rsqrt(), 0.0)[self.groups]


class Simplex(Proximal):
    """Keeps the entries of x or y at least zero, with a sum of 1 along the last axis.

    Example:
        >>> Simplex(torch.zeros(3)).prox(torch.tensor([1.0, 0.5, -1.0]), 1.0)
        tensor([0.7500, 0.2500, 0.0000])
    """

    def __init__(self, parameter: Tensor) -> None:
        super().__init__(parameter, _onto_simplex, None)
        if not parameter.ndim:
            raise SetupError("Simplex got a scalar. Pass a parameter with one entry for each share.")


def _onto_simplex(point: Tensor, step: float) -> Tensor:
    """The shift is the largest of those that give the k greatest entries a sum of 1."""
    point = point - point.detach().amax(-1, keepdim=True)
    counts = torch.arange(1, point.shape[-1] + 1, device=point.device)
    shift = ((point.sort(descending=True).values.cumsum(-1) - 1) / counts).max(-1, keepdim=True).values
    return (point - shift).relu()


def fits(tensor: Tensor, shape: torch.Size) -> bool:
    """Whether it broadcasts to that shape."""
    return tensor.ndim <= len(shape) and all(a in (1, b) for a, b in zip(tensor.shape[::-1], shape[::-1], strict=False))


def _strength(term: Proximal, given: Tensor | float, shape: torch.Size) -> Tensor:
    strength = torch.as_tensor(given, dtype=term.parameter.dtype, device=term.parameter.device)
    if strength.numel() == 1:
        return strength.reshape(())
    if not fits(strength, shape):
        raise SetupError(
            f"The `strength` of {type(term).__name__} has the shape {tuple(strength.shape)}, which does not broadcast "
            f"to {tuple(shape)}."
        )
    return strength
