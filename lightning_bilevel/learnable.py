"""Dropout and label smoothing with a strength that has a gradient. torch's own take only a number."""

from typing import ClassVar

import torch
from torch import Tensor, nn
from torch.nn import functional

from lightning_bilevel.errors import check_choice, check_number

__all__ = ["CrossEntropyLoss", "Dropout", "cross_entropy", "dropout"]

_MOST_DROPOUT = 0.95


def dropout(inputs: Tensor, p: Tensor | float = 0.5, training: bool = True) -> Tensor:
    """torch's `dropout`, for a `p` that may be a tensor.

    Where p needs a gradient, the mask is Gaussian with the same mean and variance (Wang and Manning, 2013).
    """
    if not isinstance(p, Tensor):
        return functional.dropout(inputs, p, training)
    if not training:
        return inputs
    p = p.clamp(0, _MOST_DROPOUT)
    if p.requires_grad:
        deviation = (p / (1 - p)).clamp_min(torch.finfo(p.dtype).tiny).sqrt()
        return inputs * (1 + deviation * torch.randn_like(inputs))
    return inputs * (torch.rand_like(inputs) >= p) / (1 - p)


def cross_entropy(
    logits: Tensor,
    targets: Tensor,
    weight: Tensor | None = None,
    *,
    ignore_index: int = -100,
    reduction: str = "mean",
    label_smoothing: Tensor | float = 0.0,
) -> Tensor:
    """torch's `cross_entropy`, with a gradient for `weight` and `label_smoothing`.

    Example:
        >>> smoothing = torch.tensor(0.1, requires_grad=True)
        >>> cross_entropy(torch.tensor([[2.0, 0.0]]), torch.tensor([0]), label_smoothing=smoothing).backward()
        >>> smoothing.grad
        tensor(1.)
    """
    check_choice("reduction", reduction, ("none", "mean", "sum"))
    terms = -logits.log_softmax(min(1, logits.ndim - 1)).movedim(min(1, logits.ndim - 1), -1)
    weight = terms.new_ones(terms.shape[-1]) if weight is None else weight
    terms = terms * weight
    if targets.is_floating_point():
        own = (terms * targets.movedim(min(1, logits.ndim - 1), -1)).sum(-1)
        counted, total = torch.ones_like(own), own.new_full((), own.numel())
    else:
        counted = targets != ignore_index
        classes = targets.long() * counted
        own, total = terms.gather(-1, classes[..., None])[..., 0], (weight[classes] * counted).sum()
    losses = ((1 - label_smoothing) * own + label_smoothing * terms.mean(-1)) * counted
    return losses if reduction == "none" else losses.sum() / (total if reduction == "mean" else 1)


class Dropout(nn.Module):
    """Takes the place of `nn.Dropout`. Its buffer `p` can be named in `learn`."""

    p: Tensor
    learnable_bounds: ClassVar[dict[str, tuple[float, float]]] = {"p": (0.0, _MOST_DROPOUT)}

    def __init__(self, p: float = 0.5) -> None:
        super().__init__()
        self.register_buffer("p", torch.tensor(check_number("p", p, at_least=0, below=1)))

    def forward(self, inputs: Tensor) -> Tensor:
        return dropout(inputs, self.p, self.training)


class CrossEntropyLoss(nn.Module):
    """Takes the place of `nn.CrossEntropyLoss`. Its buffers `weight` and `label_smoothing` can be named in `learn`.

    In evaluation mode it is the plain cross-entropy, so that a validation loss means the same under any values.
    """

    weight: Tensor | None
    label_smoothing: Tensor
    learnable_bounds: ClassVar[dict[str, tuple[float, float]]] = {"label_smoothing": (0.0, 1.0)}

    def __init__(
        self,
        weight: Tensor | None = None,
        *,
        ignore_index: int = -100,
        reduction: str = "mean",
        label_smoothing: float = 0.0,
    ) -> None:
        super().__init__()
        self.ignore_index, self.reduction = ignore_index, reduction
        self.register_buffer("weight", None if weight is None else torch.as_tensor(weight))
        smoothing = check_number("label_smoothing", label_smoothing, at_least=0, below=1 + 1e-9)
        self.register_buffer("label_smoothing", torch.tensor(smoothing))

    def forward(self, logits: Tensor, targets: Tensor) -> Tensor:
        return cross_entropy(
            logits,
            targets,
            self.weight if self.training else None,
            ignore_index=self.ignore_index,
            reduction=self.reduction,
            label_smoothing=self.label_smoothing if self.training else 0.0,
        )
