"""Keeps decoded data on disk for as long as its source files are unchanged."""

import hashlib
import os
import pickle
import warnings
from collections.abc import Callable, Iterable
from pathlib import Path

import torch
from torch import Tensor


def cached(
    name: str, sources: Iterable[Path], decode: Callable[[], dict[str, Tensor]], beside: Path, in_place: bool = True
) -> dict[str, Tensor]:
    """`decode()`, from a hidden file in `beside` if `in_place` and writable, or else in the user's cache folder."""
    digest = hashlib.sha256()
    for path in sources:
        status = os.stat(path)
        digest.update(os.fsencode(f"{str(path).removeprefix(str(beside))}\0{status.st_size}\0{status.st_mtime_ns}\0"))
    key = digest.hexdigest()
    home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "lightning_bilevel"
    place = hashlib.sha256(os.fsencode(beside.resolve())).hexdigest()[:16]
    files = [*([beside / f".{name}.pt"] if in_place else []), home / f"{name}-{place}.pt"]
    for file in files:
        try:
            stored = torch.load(file, weights_only=True)
        except (OSError, RuntimeError, EOFError, KeyError, IndexError, pickle.UnpicklingError):
            continue  # Missing or cut short: decode again.
        if stored.get("key") == key:
            tensors: dict[str, Tensor] = stored["tensors"]
            return tensors
    tensors = decode()
    if not any(_write(file, {"key": key, "tensors": tensors}) for file in files):
        warnings.warn(f"{home} is not writable, so every run decodes the images.", stacklevel=2)
    return tensors


def _write(file: Path, contents: object) -> bool:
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
