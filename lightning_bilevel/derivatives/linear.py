"""Recognises a y that is one linear layer on fixed inputs, and measures the covariance of those inputs."""

import re
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from lightning_bilevel.derivatives.blocks import Block

# The autograd nodes of `inputs @ weight`, and where each keeps the inputs.
_PRODUCTS = {"AddmmBackward0": "_saved_mat1", "MmBackward0": "_saved_self", "MvBackward0": "_saved_self"}
_TRANSPOSE = re.compile(r"(T|Transpose|Permute)Backward0")


class Use(NamedTuple):
    """A parameter that multiplies inputs which depend on no trainable parameter."""

    weight: Tensor
    axis: int
    """The weight's axis that runs over the inputs."""
    node: Any


class Layer(NamedTuple):
    weight: Tensor
    axis: int
    places: Tensor
    """The positions in y, with a row for each output and a column for each input. A bias is the last column."""


def uses(nodes: Iterable[Any]) -> Iterator[Use]:
    for node in nodes:
        if node.name() not in _PRODUCTS:
            continue
        *_, (inputs, _), (source, _) = node.next_functions
        axis = 0
        while source is not None and (_TRANSPOSE.match(source.name()) or source.name() == "ToCopyBackward0"):
            axis ^= source.name() != "ToCopyBackward0"
            source = source.next_functions[0][0]
        if inputs is None and hasattr(source, "variable"):
            yield Use(source.variable, axis if source.variable.ndim == 2 else 0, node)


def as_layer(y: Block, weight: Tensor, axis: int) -> Layer | None:
    """None unless y is just this weight, and perhaps a bias."""
    if len(y.parameters) > 2 or not any(parameter is weight for parameter in y.parameters):
        return None
    pieces = y.unflatten(torch.arange(y.size, device=y.device))
    matrix, *bias = pieces if y.parameters[0] is weight else pieces[::-1]
    matrix = matrix.movedim(axis, -1).reshape(-1, weight.shape[axis])
    if bias and bias[0].numel() != len(matrix):
        return None
    return Layer(weight, axis, torch.cat([matrix, *(piece.view(-1, 1) for piece in bias)], dim=1))


def covariance_times(layer: Layer, nodes: Iterable[Any], probes: Tensor) -> Tensor:
    """The mean of a·aᵀ over the layer's inputs a, times `probes`. A bias has the input 1."""
    total, width = torch.zeros_like(probes), layer.weight.shape[layer.axis]
    for weight, axis, node in uses(nodes):
        if weight is not layer.weight or axis != layer.axis:
            continue
        inputs = getattr(node, _PRODUCTS[node.name()])
        if inputs.layout == torch.strided and inputs.shape[1] == width and len(inputs):
            inputs = inputs.to(probes.dtype)
            images = torch.addmm(probes[width:].sum(0), inputs, probes[:width]).div_(len(inputs))
            total[:width] += (images.T @ inputs).T
            total[width:] += images.sum(0)
    return total
