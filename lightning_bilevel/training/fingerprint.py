"""Digests of all that can steer a training, so that saved work is used again only for the very same job."""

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
from collections.abc import Callable, Iterator
from contextlib import suppress
from importlib.metadata import PackageNotFoundError, version
from itertools import islice
from typing import Any

import numpy as np
import torch
from lightning.pytorch import LightningDataModule, LightningModule, Trainer
from lightning.pytorch.loggers import Logger
from torch.nn.parameter import is_lazy
from torch.utils.data import DataLoader, IterableDataset, TensorDataset

from lightning_bilevel.derivatives import randomness
from lightning_bilevel.derivatives.distributed import sharding

_ATOMS = (type(None), bool, int, float, complex, str, bytes, range, enum.Enum, np.generic, torch.dtype, torch.device)
_OUTPUTS = (Trainer, Logger, logging.Logger, io.IOBase, Iterator)
"""They hold no setting."""
_LIBRARIES = tuple({sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")})


class Fingerprint:
    """An object counts with all that it holds. A class or a function counts with its code, and with the variables that
    the code names. That of an installed package counts by its name and version.

    Attributes:
        variables: The globals, closures and class attributes that the code names, each with a way to read it.
    """

    def __init__(self) -> None:
        self.variables: dict[str, Callable[[], Any]] = {}

    def of(self, thing: Any) -> str:
        self._digest, self._seen = hashlib.blake2b(digest_size=16), dict[int, Any]()
        try:
            self._add(thing)
        except RecursionError:
            return uuid.uuid4().hex  # What cannot be read cannot be known to be the same.
        finally:
            self._seen = {}
        return self._digest.hexdigest()

    def of_variables(self) -> dict[str, str]:
        """Call after `of`."""
        digests: dict[str, str] = {}
        while waiting := [name for name in self.variables if name not in digests]:
            digests |= {name: self.of(self.variables[name]()) for name in waiting}
        return digests

    def of_rows(self, loader: Any, limit: int) -> str:
        """Every sample of a loader or of one pass, or the first `limit` batches of a loader without an index."""
        dataset: Any = getattr(loader, "dataset", None)
        if isinstance(loader, list | tuple) or type(dataset) is TensorDataset:
            return self.of(loader)
        batches: Any = islice(loader, None if isinstance(loader, Iterator) else limit)
        with randomness.seeded(0):
            if hasattr(dataset, "__len__") and not isinstance(dataset, IterableDataset):
                batches = DataLoader(dataset, 256, num_workers=getattr(loader, "num_workers", 0), collate_fn=_digest_of)
            return self.of([self.of(loader), [self.of(batch) for batch in batches]])

    def _write(self, *words: object) -> None:
        self._digest.update(ascii(words).encode())

    def _add(self, thing: Any) -> None:
        if isinstance(thing, (*_ATOMS, os.PathLike)):
            return self._write(thing)
        if isinstance(thing, _OUTPUTS):
            return self._write(None)
        if id(thing) in self._seen:
            return self._write("again", self._seen[id(thing)][0])
        self._seen[id(thing)] = (len(self._seen), thing)  # Kept alive, so that no other object gets its id.
        for part in self._parts(thing):
            self._add(part)
        self._write("end")

    def _parts(self, thing: Any) -> Any:
        if isinstance(thing, torch.Tensor):
            if is_lazy(thing) or thing.is_meta:
                return ["empty"]
            values = sharding.local(thing.detach()).to_dense().cpu().contiguous().view(-1)
            self._digest.update(values.view(torch.uint8).numpy().data)
            return [*thing.shape, thing.dtype, thing.requires_grad]
        if isinstance(thing, np.ndarray) and not thing.dtype.hasobject:
            self._digest.update(np.ascontiguousarray(thing).reshape(-1).view(np.uint8).data)
            return [*thing.shape, str(thing.dtype)]
        if type(thing) in (list, tuple):
            return thing
        if type(thing) is dict:
            return [part for pair in thing.items() for part in pair]
        if isinstance(thing, set | frozenset):
            return sorted(Fingerprint().of(item) for item in thing)
        if isinstance(thing, torch.Generator):
            return [thing.initial_seed()]
        if isinstance(thing, type | types.FunctionType | types.ModuleType | types.CodeType):
            return self._code(thing)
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

    def _code(self, thing: Any) -> list[Any]:
        if isinstance(thing, types.CodeType):
            return [thing.co_code, thing.co_consts, thing.co_names]
        home = thing.__name__ if isinstance(thing, types.ModuleType) else str(thing.__module__)
        parts = [home, getattr(thing, "__qualname__", None), release := _release(home)]
        if isinstance(thing, types.FunctionType):
            parts += [thing.__defaults__, thing.__kwdefaults__] if release is None else [vars(thing).get("__wrapped__")]
            for name, cell in zip(thing.__code__.co_freevars, thing.__closure__ or (), strict=True):
                with suppress(ValueError):  # The cell is empty.
                    parts.append(
                        self._variable(f"{parts[1]}.{name}", functools.partial(getattr, cell, "cell_contents"))
                    )
        if release is not None or isinstance(thing, types.ModuleType):
            return parts
        if isinstance(thing, type):
            names = (
                name for name, item in vars(thing).items() if callable(item) or not name.startswith(("__", "_abc"))
            )
            read = vars(thing).get
            return [
                *parts,
                thing.__bases__,
                *(self._variable(f"{parts[1]}.{n}", functools.partial(read, n)) for n in names),
            ]
        names_used, scopes = _names(thing.__code__), [thing.__globals__]
        for scope in scopes:  # It grows by the user's own modules that the code names.
            for name in filter(scope.__contains__, names_used):
                parts.append(self._variable(f"{scope.get('__name__')}.{name}", functools.partial(scope.get, name)))
                own = isinstance(item := scope[name], types.ModuleType) and _release(item.__name__) is None
                scopes += [vars(item)] if own and not any(vars(item) is known for known in scopes) else []
        return [*parts, thing.__code__]

    def _variable(self, name: str, read: Callable[[], Any]) -> Any:
        """Code is followed at once. Data get a digest of their own, since a training may write to them."""
        value = read()
        if callable(value) or isinstance(value, types.ModuleType | property | functools.cached_property | classmethod):
            return value
        while name in self.variables and self.variables[name]() is not value:
            name += "'"
        self.variables[name] = read
        return name


def _digest_of(samples: list[Any]) -> str:
    return Fingerprint().of(samples)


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
