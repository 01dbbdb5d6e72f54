"""BatchNorm's second derivative, in four tensors of the input's size.

Torch's own holds about ten. It reaches a network's first and largest layer while both earlier passes are
still in memory, and so sets the peak of a Hessian-vector product.
"""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import torch
from torch import Tensor

from lightning_bilevel.derivatives.survey import BATCH_NORM, graph_nodes
from lightning_bilevel.derivatives.torch_compat import internals


@contextmanager
def lean_batch_norm(loss: Tensor) -> Iterator[None]:
    """A gradient of `loss` taken in here has its usual value, and `_Gradient` as each BatchNorm's derivative."""
    with ExitStack() as hooks:
        for node in graph_nodes([loss]):
            if BATCH_NORM.match(node.name()) and internals.saved(node, "training") == [True]:
                hooks.enter_context(node.register_hook(partial(_attach, node)))
        yield


def _attach(node: Any, gradients: Sequence[Tensor | None], incoming: Sequence[Tensor | None]) -> Any:
    if gradients[0] is None:
        return None
    values = tuple(None if gradient is None else gradient.detach() for gradient in gradients)
    saved = internals.saved(node, "input", "weight", "result1", "result2")
    return None if saved is None else _Gradient.apply(values, incoming[0], *saved)


class _Gradient(torch.autograd.Function):
    """The gradients for the input, the weight γ and the bias, as a function of the output's gradient q.

    For each channel, with r the inverse deviation, x̂ the normalised input, and
    P(t) = t - mean(t) - x̂·mean(t·x̂), they are γ·r·P(q), Σq·x̂ and Σq.
    """

    @staticmethod
    def forward(ctx: Any, values: tuple[Tensor | None, ...], *saved: Tensor | None) -> tuple[Tensor | None, ...]:
        ctx.save_for_backward(*saved)
        return values

    @staticmethod
    def backward(ctx: Any, a: Tensor, *affine: Tensor | None) -> tuple[Tensor | None, ...]:
        q, x, weight, mean, inverse = ctx.saved_tensors
        others = [0, *range(2, x.ndim)]

        def by_channel(vector: Tensor | None, default: float = 0.0) -> Tensor:
            return (torch.full_like(mean, default) if vector is None else vector).view(-1, *[1] * (x.ndim - 2))

        def project(t: Tensor) -> tuple[Tensor, Tensor]:
            along = (t * unit).mean(others, keepdim=True)
            return (t - t.mean(others, keepdim=True, dtype=unit.dtype)).addcmul_(unit, along, value=-1), along

        r, b, c = map(by_channel, (inverse, *affine))
        gain = by_channel(weight, 1.0) * r
        unit = (x - by_channel(mean)).mul_(r)
        (free_a, along_a), (free_q, along_q) = project(a), project(q)
        overlap = (a * free_q).mean(others, keepdim=True)
        for_x = free_q.mul_(r * (b - gain * along_a))
        for_x.addcmul_(free_a, -r * gain * along_q).addcmul_(unit, -r * gain * overlap)
        for_q = free_a.mul_(gain).addcmul_(unit, b).add_(c)
        for_weight = None if weight is None else (r * overlap).view(-1) * (x.numel() / len(mean))
        return None, for_q, for_x, for_weight, None, None
