"""`lightning.pytorch` and `pytorch_lightning` are two copies of one library, and neither takes the other's objects."""

import sys
from functools import cache
from importlib import import_module
from typing import Any, TypeVar

import lightning.pytorch
from lightning.pytorch import Callback

C = TypeVar("C", bound=Callback)
PACKAGES = ("lightning.pytorch.", "pytorch_lightning.")


def package_of(item: object) -> Any:
    """The copy that an object's class derives from."""
    other = any(kind.__module__.startswith(PACKAGES[1]) for kind in type(item).__mro__)
    return import_module("pytorch_lightning") if other else lightning.pytorch


def is_a(item: object, *names: str) -> bool:
    """`isinstance` for the classes of these names, in either copy."""
    return any(kind.__name__ in names and kind.__module__.startswith(PACKAGES) for kind in type(item).__mro__)


def for_trainer_of(module: object, callback: C) -> C:
    """The same callback of this library, in a class that the module's Trainer takes."""
    if not isinstance(callback, package_of(module).Callback):
        callback.__class__ = _in_both(type(callback))  # type: ignore[arg-type]
    return callback


def for_any_trainer(callback: Callback) -> None:
    """The same for a callback that a user may give to either Trainer."""
    if "pytorch_lightning" in sys.modules and not isinstance(callback, import_module("pytorch_lightning").Callback):
        callback.__class__ = _in_both(type(callback))  # type: ignore[arg-type]


@cache
def _in_both(kind: type) -> type[Any]:
    def reduce(self: object) -> tuple[Any, ...]:  # For a spawned process, which cannot import the new class.
        return _blank, (kind,), self.__getstate__()

    return type(kind.__name__, (kind, import_module("pytorch_lightning").Callback), {"__reduce__": reduce})


def _blank(kind: type) -> Any:
    return object.__new__(_in_both(kind))
