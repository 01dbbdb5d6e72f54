"""Whether a loss without a batch is a formula in the parameters, or may hold data of its own."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

_NUMBERS = 8
"""A formula has up to this many different constants. More may be a table that was typed in."""


def is_formula(loss: Callable[[], Tensor], parameters: Iterable[Tensor]) -> bool:
    """Whether torch's functions compute `loss()` from `parameters` and a few numbers alone.

    Any other tensor with two different entries counts as data, wherever it is kept. So does a result that came by a way
    that cannot be watched, such as TorchScript.
    """
    try:
        with torch.compiler.set_stance("force_eager"), _Watch(parameters) as watch:
            loss().sum()
    except Exception:  # The loss has run before, so the fault is the watch's, as inside `torch.vmap`.
        return False
    return not watch.has_data


class _Watch(TorchFunctionMode):
    def __init__(self, parameters: Iterable[Tensor]) -> None:
        super().__init__()
        self.known = {id(parameter): parameter for parameter in parameters}  # Alive, so that no id is used again.
        self.numbers: set[complex] = set()
        self.has_data = False

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        given = list(_leaves([args, kwargs]))
        self.has_data = self.has_data or not all(map(self._admits, given))
        result = func(*args, **(kwargs or {}))
        if not self.has_data and any(id(item) in self.known for item in given):
            self.known.update((id(item), item) for item in _leaves(result) if isinstance(item, Tensor))
        return result

    def _admits(self, item: Any) -> bool:
        if isinstance(item, Tensor) and id(item) not in self.known:
            if item.requires_grad or item.layout != torch.strided:
                return False
            entries = item.flatten()
            return bool((entries == entries[:1]).all()) and all(map(self._admits, entries[:1].tolist()))
        if hasattr(item, "__array__") and not isinstance(item, Tensor):
            return item.ndim == 0 and self._admits(item.item())
        if isinstance(item, int | float | complex):
            self.numbers.add(item)
        return len(self.numbers) <= _NUMBERS


def _leaves(item: Any) -> Iterator[Any]:
    if isinstance(item, list | tuple | dict):
        for part in item.values() if isinstance(item, dict) else item:
            yield from _leaves(part)
    else:
        yield item
