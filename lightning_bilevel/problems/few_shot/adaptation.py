"""From the shared weights to each task's own, in a way that the query loss can be differentiated through."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from lightning_bilevel.problems.few_shot.task_losses import Weights

Support = Callable[[Weights], Tensor]
"""The sum of the tasks' support losses."""


def descend(support: Support, start: Weights, steps: int, rate: float, pull: float, graph: bool) -> Weights:
    """Gradient steps on the support loss plus ½ · pull · ‖w - start‖². Without `graph`, memory stays flat."""
    origin = start if graph else {name: weight.detach() for name, weight in start.items()}
    weights = origin
    for _ in range(steps):
        if not graph:
            weights = {name: weight.detach().requires_grad_() for name, weight in weights.items()}
        gradients = _gradients(support(weights), weights, graph)
        with torch.set_grad_enabled(graph):
            weights = {
                name: (weight.lerp(origin[name], rate * pull) if pull else weight).sub(gradient, alpha=rate)
                for (name, weight), gradient in zip(weights.items(), gradients, strict=True)
            }
    return weights


def straight_through(start: Weights, adapted: Weights) -> Weights:
    """The adapted weights, as if they moved one for one with the start: MAML's first-order form."""
    return {name: adapted[name] + (weight - weight.detach()) for name, weight in start.items()}


def implicit_term(
    support: Support, start: Weights, adapted: Weights, slopes: Sequence[Tensor], pull: float, iterations: int
) -> Tensor:
    """A zero whose gradient is the query loss's through the adapted weights, given its `slopes` in those.

    That is the gradient of -⟨μ, v⟩, where v is the lower problem's gradient and (H + pull) μ = slopes.
    """
    gradients = _gradients(support(adapted), adapted, graph=True)
    sizes, live = [gradient[0].numel() for gradient in gradients], [g.requires_grad for g in gradients]

    def cut(rows: Tensor) -> list[Tensor]:
        return [piece.view_as(like) for piece, like in zip(rows.split(sizes, 1), gradients, strict=True)]

    def times(rows: Tensor) -> Tensor:
        if not any(live):
            return pull * rows
        outputs, along = (
            [item for item, used in zip(items, live, strict=True) if used] for items in (gradients, cut(rows))
        )
        image = torch.autograd.grad(outputs, list(adapted.values()), along, retain_graph=True, materialize_grads=True)
        return _rows(image).add_(rows, alpha=pull)

    multipliers = cut(_conjugate_gradients(times, _rows(slopes), iterations, pull))
    terms = zip(multipliers, gradients, start.values(), strict=True)
    total = torch.stack(
        [(multiplier * (pull * origin - gradient)).sum() for multiplier, gradient, origin in terms]
    ).sum()
    return total - total.detach()


def _gradients(loss: Tensor, weights: Weights, graph: bool) -> Sequence[Tensor]:
    return torch.autograd.grad(loss, list(weights.values()), create_graph=graph, materialize_grads=True)


def _rows(tensors: Sequence[Tensor]) -> Tensor:
    return torch.cat([tensor.reshape(len(tensor), -1) for tensor in tensors], 1)


def _conjugate_gradients(times: Callable[[Tensor], Tensor], targets: Tensor, iterations: int, pull: float) -> Tensor:
    """One system for each row. A row stops where its loss curves downwards, and at the first step ignores H."""
    solution, residual, direction = torch.zeros_like(targets), targets, targets
    square = targets.square().sum(1, keepdim=True)
    going, least = square > 0, square * torch.finfo(targets.dtype).eps ** 2
    for index in range(iterations):
        image = times(direction)
        bend = (direction * image).sum(1, keepdim=True)
        going = going & (square > least) & (bend > 0.1 * pull * direction.square().sum(1, keepdim=True))
        step = torch.where(going, square / bend, 0.0)
        solution = solution + (step if index else step.where(going, 1 / pull)) * direction
        residual = residual - step * image
        square, before = residual.square().sum(1, keepdim=True), square
        direction = residual + torch.where(going, square / before, 0.0) * direction
    return solution
