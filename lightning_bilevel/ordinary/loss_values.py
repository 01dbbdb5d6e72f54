"""Tuned values that are part of the loss and not of the model. Validation must use the starting ones."""

import copy
import pickle
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.parameter import is_lazy
from torch.overrides import TorchFunctionMode

from lightning_bilevel.derivatives import randomness
from lightning_bilevel.derivatives.batches import tensors_in
from lightning_bilevel.derivatives.buffers import evaluating
from lightning_bilevel.derivatives.distributed import sharding
from lightning_bilevel.ordinary.paths import UNKNOWN, assign, lookup

_LOSSES = ("_loss", "cross_entropy", "cross_entropy_with_logits", "kl_div")


def is_in_loss(module: nn.Module, losses: Callable[[], Any], change: AbstractContextManager[Any]) -> bool:
    """Whether `change` alters the `losses`, but no prediction.

    A prediction is what the module or a layer with weights returns, or what one of torch's losses takes as its input.
    """
    before = _trace(module, losses)
    with change:
        after = _trace(module, losses)
    return before[0] == after[0] and before[1] != after[1]


def layers_with_weights(module: nn.Module) -> list[nn.Module]:
    """Those with parameters of their own, but for scripted ones, which take no hooks."""
    layers = (layer for layer in module.modules() if not isinstance(layer, torch.jit.ScriptModule))
    return [layer for layer in layers if list(layer.parameters(recurse=False))]


def _trace(module: nn.Module, losses: Callable[[], Any]) -> tuple[list[str], list[str]]:
    with ExitStack() as stack:
        seen = stack.enter_context(_Predictions())
        for layer in {module, *layers_with_weights(module)}:
            stack.enter_context(layer.register_forward_hook(lambda _, __, output: seen.add(output)))
        for context in (evaluating(module), randomness.seeded(0, next(module.parameters()).device), torch.no_grad()):
            stack.enter_context(context)
        found = losses()
    values = found.values() if isinstance(found, Mapping) else [found]
    return seen.sums, [_sum(torch.as_tensor(value)) for value in values if isinstance(value, Tensor | float)]


def _sum(tensor: Tensor) -> str:
    """To fewer digits than a device's order of summing may change."""
    return f"{float(sharding.local(tensor).detach().abs().float().square().sum()):.5g}"


class _Predictions(TorchFunctionMode):
    def __init__(self) -> None:
        super().__init__()
        self.sums: list[str] = []

    def add(self, output: Any) -> None:
        """A number is a loss, which a `forward` may return too."""
        self.sums += [_sum(tensor) for tensor in tensors_in(output) if tensor.ndim]

    def __torch_function__(self, function: Any, types: Any, args: Sequence[Any] = (), kwargs: Any = None) -> Any:
        if getattr(function, "__name__", "").endswith(_LOSSES):
            self.add(args[:1])
        return function(*args, **kwargs or {})


def differences(own: nn.Module, again: nn.Module, other: nn.Module) -> dict[str, Any]:
    """What `other` holds in the place of `own`, by dotted names. `again` was built as `own` was."""
    first, second, third = map(_settings, (own, again, other))
    return {
        path: item
        for path, item in third.items()
        if path in first and _form(first[path]) == _form(second.get(path)) != _form(item)
    }


def _settings(module: nn.Module, prefix: str = "") -> dict[str, Any]:
    """All but the weights. A layer without any, such as a loss, counts as one setting."""
    found = {name: item for name, item in vars(module).items() if name[:1] != "_" and name != "training"}
    found |= dict(module.named_buffers(recurse=False))
    found |= {f"hparams.{name}": item for name, item in getattr(module, "hparams", {}).items()}
    found = {prefix + name: item for name, item in found.items()}
    for name, layer in module.named_children():
        has_weights = next(layer.parameters(), None) is not None
        found |= _settings(layer, f"{prefix}{name}.") if has_weights else {prefix + name: layer}
    return found


def _form(item: Any) -> Any:
    """What two settings are compared by."""
    if isinstance(item, Tensor):
        return None if is_lazy(item) or item.is_meta else (item.shape, _sum(item), _sum(item.flatten()[::2]))
    if isinstance(item, nn.Module):
        return type(item), {path: _form(inner) for path, inner in _settings(item).items()}
    with suppress(Exception):
        return pickle.dumps(item)
    closure = getattr(item, "__closure__", None) or ()
    return getattr(item, "__code__", None), [repr(cell.cell_contents) for cell in closure]


@contextmanager
def holding(module: Any, settings: Mapping[str, Any]) -> Iterator[None]:
    """In here the module has these settings in the place of its own."""
    saved = {path: own for path in settings if (own := lookup(module, path)) is not UNKNOWN}
    try:
        for path in saved:
            if isinstance(item := settings[path], Tensor | nn.Module):
                item = copy.deepcopy(item).to(module.device)
                like = next(weight for weight in module.parameters() if weight.is_floating_point())
                item = item.to(like.dtype) if isinstance(item, nn.Module) or item.is_floating_point() else item
            assign(module, path, item)
        yield
    finally:
        for path, own in saved.items():
            assign(module, path, own)
