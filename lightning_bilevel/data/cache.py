"""Keeps decoded data on disk for as long as its source files are unchanged."""

import hashlib
import os
import pickle
import warnings
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import torch
from torch import Tensor


def cached(
    name: str, sources: Iterable[Path], decode: Callable[[], dict[str, Tensor]], beside: Path, in_place: bool = True
) -> dict[str, Tensor]:
    """`decode()`, from a hidden file in `beside` if `in_place` and writable, or else in the user's cache folder."""
    key, place = fingerprint(sources, beside), hashlib.sha256(os.fsencode(beside.resolve())).hexdigest()[:16]
    files = [*([beside / f".{name}.pt"] if in_place else []), home() / f"{name}-{place}.pt"]
    for file in files:
        if (stored := read(file)).get("key") == key:
            tensors: dict[str, Tensor] = stored["tensors"]
            return tensors
    tensors = decode()
    if not any(write(file, {"key": key, "tensors": tensors}) for file in files):
        warnings.warn(f"{home()} is not writable, so every run decodes the images.", stacklevel=2)
    return tensors


def home() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "lightning_bilevel"


def fingerprint(paths: Iterable[Path], inside: Path | str = "") -> str:
    """Changes with the files' names, sizes and times."""
    digest = hashlib.sha256()
    for path in paths:
        status = os.stat(path, follow_symlinks=os.path.exists(path))
        digest.update(os.fsencode(f"{str(path).removeprefix(str(inside))}\0{status.st_size}\0{status.st_mtime_ns}\0"))
    return digest.hexdigest()


def read(file: Path) -> dict[str, Any]:
    """Empty if the file is missing or cut short."""
    try:
        stored: dict[str, Any] = torch.load(file, weights_only=True)
    except (OSError, RuntimeError, EOFError, KeyError, IndexError, pickle.UnpicklingError):
        return {}
    return stored


def write(file: Path, contents: dict[str, Any]) -> bool:
    """All or nothing, and whether it worked."""
    partial = file.with_name(f"{file.name}.{os.getpid()}")
    try:
        file.parent.mkdir(parents=True, exist_ok=True)
        with partial.open("wb") as stream:
            torch.save(contents, stream)
        partial.replace(file)
    except (OSError, RuntimeError):
        if partial.exists():
            partial.unlink()
        return False
    return True
