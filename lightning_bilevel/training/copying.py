"""Copies of a user's module, which `copy.deepcopy` alone cannot always make."""

import copy
import inspect
import pickle
from types import MethodType
from typing import Any, TypeVar

import torch
from torch import nn
from torch.nn.parameter import is_lazy

from lightning_bilevel.derivatives.batches import tensors_in

Module = TypeVar("Module", bound=nn.Module)
_UNCOPYABLE = (TypeError, RuntimeError, pickle.PicklingError)


def copy_module(module: Module, stand_ins: dict[int, Any] | None = None) -> Module:
    """`stand_ins` replace objects by their ids. What cannot be copied, such as an open file, is shared."""
    layers = list(module.modules())
    # A loss kept as an attribute has a graph.
    kept = (tensor for layer in layers for tensor in tensors_in(vars(layer)) if not tensor.is_leaf)
    given = {id(tensor): tensor.detach().clone() for tensor in kept} | (stand_ins or {})
    for buffer in filter(is_lazy, module.buffers()):  # torch cannot copy these.
        given.setdefault(id(buffer), type(buffer)().to(buffer.data.device, buffer.data.dtype))
    try:
        twin = copy.deepcopy(module, memo := dict(given))
    except _UNCOPYABLE:
        outside = {id(layer): layer for layer in layers} | {id(p): p for p in module.parameters()} | given
        shared = [item for layer in layers for item in vars(layer).values() if not _can_copy(item, outside)]
        twin = copy.deepcopy(module, memo := given | {id(item): item for item in shared})
    for layer in layers:
        for name, item in vars(layer).items():
            # A compiled method is a plain function, which would go on calling the original.
            method = inspect.unwrap(item) if inspect.isfunction(item) else None
            if isinstance(method, MethodType) and id(method.__self__) in memo:
                vars(memo[id(layer)])[name] = MethodType(method.__func__, memo[id(method.__self__)])
    return twin


def _can_copy(item: Any, outside: dict[int, Any]) -> bool:
    try:
        copy.deepcopy(item, dict(outside))
    except _UNCOPYABLE:
        return False
    return True


class Blueprint:
    """A module as it was before `configure_model`, without its weights. A sharded module cannot be copied."""

    def __init__(self, module: nn.Module, leaving_out: object) -> None:
        self._real = {name for name, parameter in module.named_parameters() if not parameter.is_meta}
        self._module = copy_module(
            module, {id(leaving_out): None} | {id(p): _blank(p, "meta") for p in module.parameters()}
        )

    def build(self) -> Any:
        """A module to shard anew. Its weights are allocated but never touched, and so take no memory yet."""
        named = self._module.named_parameters()
        return copy_module(self._module, {id(p): _blank(p, "cpu") for name, p in named if name in self._real})


def _blank(parameter: nn.Parameter, device: str) -> nn.Parameter:
    return nn.Parameter(torch.empty_like(parameter, device=device), parameter.requires_grad)
