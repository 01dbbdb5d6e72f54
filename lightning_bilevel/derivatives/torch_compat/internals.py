"""Torch's private attributes, each with what is done where a release of torch lacks it.

The names of autograd's nodes are private too. `survey.py` and `batch_norm.py` match them, and a test pins each one.
"""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.utils.checkpoint import CheckpointError


def saved(node: Any, *names: str) -> list[Any] | None:
    """What an autograd node keeps for its backward pass, or None where that cannot be had."""
    try:
        return [getattr(node, f"_saved_{name}") for name in names]
    except (AttributeError, CheckpointError):  # An activation checkpoint hands out each tensor only once.
        return None


def leaves(nodes: Sequence[Any]) -> list[Tensor] | None:
    """The tensors at which a graph ends, or None if torch does not tell."""
    ends = [node for node in nodes if not any(parent for parent, _ in node.next_functions)]
    return [node.variable for node in ends if hasattr(node, "variable")] or None


def is_custom(node: Any) -> bool:
    """Whether a node's backward pass is written in Python. Torch's own nodes have names that end in a digit."""
    kind = getattr(torch.autograd.function, "BackwardCFunction", None)
    return type(node).__name__.endswith("Backward") if kind is None else isinstance(node, kind)


def uncompiled(module: Any) -> Any:
    """The module inside what `torch.compile` returns. Without that attribute, the wrapper is refused by its type."""
    return getattr(module, "_orig_mod", module)


def count_writes(tensor: Tensor) -> float:
    """How often it was changed in place. Where torch does not tell it is NaN, which equals no other count."""
    return getattr(tensor, "_version", math.nan)


def copy_all(targets: list[Tensor], values: list[Tensor]) -> None:
    """Copy each value into its target, in one call if possible."""
    if (at_once := getattr(torch, "_foreach_copy_", None)) is not None:
        at_once(targets, values)
        return
    for target, value in zip(targets, values, strict=True):
        target.copy_(value)
