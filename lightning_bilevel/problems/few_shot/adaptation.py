"""From the shared weights to each task's own, in a way that the query loss can be differentiated through."""

from collections.abc import Callable, Sequence
from functools import partial

import torch
from torch import Tensor

from lightning_bilevel.numerics.conjugate_gradients import conjugate_gradients
from lightning_bilevel.problems.few_shot.task_losses import Weights

_GROWTH, _SHRINKING, _ROUNDINGS = 1.3, 0.3, 16

Support = Callable[[Weights], Tensor]
"""Each task's support loss."""


def descend(support: Support, start: Weights, steps: int, rate: float, graph: bool) -> Weights:
    """Gradient steps on the support loss. Without `graph`, memory stays flat."""
    weights = start if graph else {name: weight.detach() for name, weight in start.items()}
    for _ in range(steps):
        if not graph:
            weights = {name: weight.detach().requires_grad_() for name, weight in weights.items()}
        gradients = _gradients(support(weights), weights, graph)
        with torch.set_grad_enabled(graph):
            weights = {
                name: weight.sub(gradient, alpha=rate)
                for (name, weight), gradient in zip(weights.items(), gradients, strict=True)
            }
    return weights


def minimise(support: Support, start: Weights, steps: int, rate: float, pull: float) -> Weights:
    """Gradient steps on the support loss plus ½ · pull · ‖w - start‖², in flat memory.

    The implicit hypergradient does not see the path, so nothing keeps x where a fixed rate is stable. A task therefore
    takes back a step that raised its loss, and goes on with a shorter one.
    """
    origin = _rows(list(start.values())).detach()

    def weights(rows: Tensor) -> Weights:
        return dict(zip(start, _cut(rows, list(start.values())), strict=True))

    def measure(rows: Tensor) -> tuple[Tensor, Tensor]:
        own, away = {name: weight.requires_grad_() for name, weight in weights(rows).items()}, rows - origin
        losses = support(own)
        value = losses.detach() + pull / 2 * away.square().sum(1)
        return value[:, None], _rows(_gradients(losses, own, graph=False)).add_(away, alpha=pull)

    point, rates, (value, gradient) = origin, torch.full_like(origin[:, :1], rate), measure(origin)
    for _ in range(steps):
        trial = point.addcmul(rates, gradient, value=-1)
        new_value, new_gradient = measure(trial)
        kept = new_value <= value + _ROUNDINGS * torch.finfo(value.dtype).eps * value.abs()
        point, value, gradient = (
            trial.where(kept, point),
            new_value.where(kept, value),
            new_gradient.where(kept, gradient),
        )
        rates = torch.where(kept, (_GROWTH * rates).clamp_max(rate), _SHRINKING * rates)
    return weights(point)


def straight_through(start: Weights, adapted: Weights) -> Weights:
    """The adapted weights, as if they moved one for one with the start: MAML's first-order form."""
    return {name: adapted[name] + (weight - weight.detach()) for name, weight in start.items()}


def implicit_term(
    support: Support, start: Weights, adapted: Weights, query_gradients: Sequence[Tensor], pull: float, iterations: int
) -> Tensor:
    """A zero whose gradient is the query loss's through the adapted weights, given its gradients in those.

    That is the gradient of -⟨μ, v⟩, where v is the lower problem's gradient and (H + pull) μ = `query_gradients`.
    """
    gradients = _gradients(support(adapted), adapted, graph=True)
    cut, live = partial(_cut, likes=gradients), [gradient.requires_grad for gradient in gradients]

    def times(rows: Tensor) -> Tensor:
        if not any(live):
            return pull * rows
        outputs, along = (
            [item for item, used in zip(items, live, strict=True) if used] for items in (gradients, cut(rows))
        )
        image = torch.autograd.grad(outputs, list(adapted.values()), along, retain_graph=True, materialize_grads=True)
        return _rows(image).add_(rows, alpha=pull)

    targets = _rows(query_gradients)
    solved = conjugate_gradients(times, targets, iterations, torch.finfo(targets.dtype).eps, flat=0.1 * pull).vector
    # A task whose loss curves downwards along the very first direction ignores H.
    multipliers = cut(solved.where(solved.any(1, keepdim=True), targets / pull))
    terms = zip(multipliers, gradients, start.values(), strict=True)
    total = torch.stack(
        [(multiplier * (pull * origin - gradient)).sum() for multiplier, gradient, origin in terms]
    ).sum()
    return total - total.detach()


def _gradients(losses: Tensor, weights: Weights, graph: bool) -> Sequence[Tensor]:
    return torch.autograd.grad(losses.sum(), list(weights.values()), create_graph=graph, materialize_grads=True)


def _rows(tensors: Sequence[Tensor]) -> Tensor:
    return torch.cat([tensor.reshape(len(tensor), -1) for tensor in tensors], 1)


def _cut(rows: Tensor, likes: Sequence[Tensor]) -> list[Tensor]:
    pieces = rows.split([like[0].numel() for like in likes], 1)
    return [piece.reshape(like.shape) for piece, like in zip(pieces, likes, strict=True)]
