"""A digest of all that can steer a training, so that saved work is used again only for the very same job."""

import enum
import functools
import hashlib
import io
import logging
import os
import sys
import sysconfig
import types
import uuid
from collections.abc import Iterator
from contextlib import suppress
from importlib.metadata import PackageNotFoundError, version
from typing import Any

import numpy as np
import torch
from lightning.pytorch import LightningDataModule, LightningModule, Trainer
from lightning.pytorch.loggers import Logger
from torch.nn.parameter import is_lazy
from torch.utils.data import DataLoader

from lightning_bilevel.derivatives.distributed import sharding

_ATOMS = (type(None), bool, int, float, complex, str, bytes, range, enum.Enum, np.generic, torch.dtype, torch.device)
_OUTPUTS = (Trainer, Logger, logging.Logger, io.IOBase, Iterator)
"""They hold no setting."""
_INTERNAL = ("__", "_abc")
_LIBRARIES = tuple({sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")})


def fingerprint(thing: Any) -> str:
    """An object counts with all that it holds. A class or a function counts with its code, and with the variables that
    the code names. That of an installed package counts by its name and version."""
    try:
        (walk := _Walk()).add(thing)
    except RecursionError:
        return uuid.uuid4().hex  # What cannot be read cannot be known to be the same.
    return walk.digest.hexdigest()


class _Walk:
    def __init__(self) -> None:
        self.digest, self._seen = hashlib.blake2b(digest_size=16), dict[int, Any]()

    def _write(self, *words: object) -> None:
        self.digest.update(ascii(words).encode())

    def add(self, thing: Any) -> None:
        if isinstance(thing, (*_ATOMS, os.PathLike)):
            return self._write(thing)
        if isinstance(thing, _OUTPUTS):
            return self._write(None)
        if id(thing) in self._seen:
            return self._write("again", self._seen[id(thing)][0])
        self._seen[id(thing)] = (len(self._seen), thing)  # Kept alive, so that no other object gets its id.
        for part in self._parts(thing):
            self.add(part)
        self._write("end")

    def _parts(self, thing: Any) -> Any:
        if isinstance(thing, torch.Tensor):
            if is_lazy(thing) or thing.is_meta:
                return ["empty"]
            values = sharding.local(thing.detach()).to_dense().cpu().contiguous().view(-1)
            self.digest.update(values.view(torch.uint8).numpy().data)
            return [*thing.shape, thing.dtype, thing.requires_grad]
        if isinstance(thing, np.ndarray) and not thing.dtype.hasobject:
            self.digest.update(np.ascontiguousarray(thing).reshape(-1).view(np.uint8).data)
            return [*thing.shape, str(thing.dtype)]
        if type(thing) in (list, tuple):
            return thing
        if type(thing) is dict:
            return [part for pair in thing.items() for part in pair]
        if isinstance(thing, set | frozenset):
            return sorted(map(fingerprint, thing))
        if isinstance(thing, torch.Generator):
            return [thing.initial_seed()]
        if isinstance(thing, type | types.FunctionType | types.ModuleType | types.CodeType):
            return _code(thing)
        if isinstance(thing, types.MethodType):
            return [thing.__func__, thing.__self__]
        if isinstance(thing, property | functools.cached_property | staticmethod | classmethod):
            return [getattr(thing, name, None) for name in ("fget", "func", "__func__")]
        if isinstance(thing, DataLoader):  # It may hold its workers.
            return [type(thing), {name: item for name, item in vars(thing).items() if name != "_iterator"}]
        if isinstance(thing, LightningModule | LightningDataModule):
            _ = thing.hparams  # Lightning adds an attribute at the first look.
        try:
            reduced = thing.__reduce_ex__(4)
        except Exception:
            return [type(thing), getattr(thing, "__dict__", None)]
        if isinstance(reduced, str):
            return [reduced, getattr(thing, "__wrapped__", None)]
        return [type(thing), *(list(part) if isinstance(part, Iterator) else part for part in reduced[1:])]


def _code(thing: Any) -> list[Any]:
    if isinstance(thing, types.CodeType):
        return [thing.co_code, thing.co_consts, thing.co_names]
    home = thing.__name__ if isinstance(thing, types.ModuleType) else str(thing.__module__)
    parts = [home, getattr(thing, "__qualname__", None), release := _release(home)]
    if isinstance(thing, types.FunctionType):
        parts += [thing.__defaults__, thing.__kwdefaults__] if release is None else [vars(thing).get("__wrapped__")]
        for cell in thing.__closure__ or ():
            with suppress(ValueError):  # The cell is empty.
                parts.append(cell.cell_contents)
    if release is not None or isinstance(thing, types.ModuleType):
        return parts
    if isinstance(thing, type):
        own = {name: item for name, item in vars(thing).items() if callable(item) or not name.startswith(_INTERNAL)}
        return [*parts, thing.__bases__, own]
    names_used, scopes = _names(thing.__code__), [thing.__globals__]
    for scope in scopes:  # It grows by the user's own modules that the code names.
        for item in (scope[name] for name in names_used if name in scope):
            parts.append(item)
            is_own = isinstance(item, types.ModuleType) and _release(item.__name__) is None
            scopes += [vars(item)] if is_own and not any(vars(item) is known for known in scopes) else []
    return [*parts, thing.__code__]


def _names(code: types.CodeType) -> list[str]:
    inner = (name for constant in code.co_consts if isinstance(constant, types.CodeType) for name in _names(constant))
    return list(dict.fromkeys([*code.co_names, *inner]))


@functools.cache
def _release(module: str) -> str | None:
    """The version of an installed module's package, or None for the user's own code."""
    top = module.partition(".")[0]
    file = getattr(sys.modules.get(module), "__file__", None) or ""
    installed = file.startswith(_LIBRARIES) or "site-packages" in file or top in sys.stdlib_module_names
    if top == "__main__" or not (installed or top in ("torch", "lightning_bilevel")):
        return None
    with suppress(PackageNotFoundError, ValueError):
        return version(top)
    return ""
