"""Dotted names that lead through modules, dicts, `partial`s and config objects."""

import copy
import inspect
from collections.abc import Callable, Mapping, MutableMapping
from contextlib import suppress
from functools import partial, reduce
from typing import Any

from torch import nn

UNKNOWN: Any = inspect.Parameter.empty
"""What a name gives that leads nowhere, and the value of an argument that has no default."""


def entries(owner: Any) -> Mapping[str, Any]:
    """What the next part of a name may be."""
    if isinstance(owner, Mapping):
        return owner
    if isinstance(owner, partial):
        return defaults(owner.func) | owner.keywords
    if isinstance(owner, nn.Module):
        parts = (owner.named_buffers(recurse=False), owner.named_parameters(recurse=False), owner.named_children())
        return vars(owner) | {name: item for part in parts for name, item in part}
    if inspect.isclass(owner):
        return {}
    fields = getattr(owner, "_fields", None) or getattr(owner, "__dataclass_fields__", ())
    return {name: getattr(owner, name) for name in fields} or getattr(owner, "__dict__", {})


def lookup(owner: Any, name: str) -> Any:
    def child(owner: Any, key: str) -> Any:
        if isinstance(owner, nn.Module):  # It has properties, such as `hparams`, and one layer may have two names.
            return getattr(owner, key, UNKNOWN)
        return entries(owner).get(key, UNKNOWN)

    return reduce(child, filter(None, name.split(".")), owner)


def assign(root: Any, name: str, value: Any) -> None:
    path, _, key = name.rpartition(".")
    if isinstance(owner := lookup(root, path), MutableMapping):
        owner[key] = value
    else:
        (setattr if isinstance(owner, nn.Module) else object.__setattr__)(owner, key, value)  # It may be frozen.


def replaced(whole: Any, keys: list[str], value: Any) -> Any:
    """A copy with one value replaced."""
    if not keys:
        return value
    inner = replaced(entries(whole).get(keys[0]), keys[1:], value)
    if isinstance(whole, partial):
        return partial(whole, **{keys[0]: inner})
    if isinstance(whole, tuple):
        return whole._replace(**{keys[0]: inner})  # type: ignore[attr-defined]
    assign(twin := copy.copy(whole) if isinstance(whole, dict) else copy.deepcopy(whole), keys[0], inner)
    return twin


def defaults(function: Callable[..., Any]) -> dict[str, Any]:
    with suppress(ValueError):  # A built-in function may have no signature.
        options = inspect.signature(function).parameters.values()
        return {one.name: one.default for one in options if one.kind not in (one.VAR_KEYWORD, one.VAR_POSITIONAL)}
    return {}
