"""The folder of one tuning, on any file system that fsspec knows."""

import io
import os
import pickle
from collections.abc import Iterator
from itertools import count
from typing import Any

import torch
from fsspec.core import url_to_fs
from fsspec.implementations.local import LocalFileSystem

from lightning_bilevel import files
from lightning_bilevel.training.checkpoints import FORMAT_VERSION

_STATE, _KEY, BEST = "state.pt", "key.txt", "best.ckpt"


class Folder:
    def __init__(self, path: str) -> None:
        self.path = path

    @classmethod
    def new(cls, root: str, key: str) -> "Folder":
        """The next `tuning/version_N`."""
        system, inner = url_to_fs(f"{root}/tuning")
        system.makedirs(inner, exist_ok=True)
        for number in count(max(_versions(root), default=-1) + 1):
            try:
                system.makedirs(f"{inner}/version_{number}", exist_ok=False)
            except FileExistsError:  # Another tuning was quicker.
                continue
            break
        folder = cls(f"{root}/tuning/version_{number}")
        folder.write(_KEY, key.encode())
        return folder

    @classmethod
    def earlier(cls, root: str, key: str) -> Iterator[tuple["Folder", dict[str, Any]]]:
        """The tunings that had this key, the latest first, with what they saved."""
        for number in sorted(_versions(root), reverse=True):
            folder = cls(f"{root}/tuning/version_{number}")
            state = folder.load(_STATE) if folder.read(_KEY) == key.encode() else None
            if state and state.pop("format_version") <= FORMAT_VERSION:
                yield folder, state

    def save(self, state: dict[str, Any]) -> None:
        stream = io.BytesIO()
        torch.save({**state, "format_version": FORMAT_VERSION}, stream)
        self.write(_STATE, stream.getvalue())

    def candidate(self, index: int) -> str:
        """Where a training's checkpoint waits until the saved state names it as the best."""
        return f"{self.path}/training_{index + 1}.ckpt"

    def promote(self, index: int) -> None:
        system, candidate = url_to_fs(self.candidate(index))
        if system.exists(candidate):
            if system.isdir(candidate):  # Of shards, which no rename replaces.
                files.remove(f"{self.path}/{BEST}")
            self._replace(candidate, BEST)

    def load(self, name: str) -> Any:
        """None if the file is missing or damaged."""
        try:
            content = self.read(name)
            return None if content is None else torch.load(io.BytesIO(content), "cpu", weights_only=True)
        except (RuntimeError, EOFError, KeyError, IndexError, ValueError, pickle.UnpicklingError):
            return None

    def read(self, name: str) -> bytes | None:
        system, inner = url_to_fs(f"{self.path}/{name}")
        content: bytes | None = system.cat_file(inner) if system.isfile(inner) else None
        return content

    def write(self, name: str, content: bytes) -> None:
        """Whole or not at all."""
        system, draft = url_to_fs(f"{self.path}/{name}.part")
        system.pipe_file(draft, content)
        self._replace(draft, name)

    def _replace(self, source: str, name: str) -> None:
        system, target = url_to_fs(f"{self.path}/{name}")
        if isinstance(system, LocalFileSystem):
            os.replace(source, target)
        else:  # Not `mv`, which would take brackets in a path for a pattern.
            system.cp_file(source, target)
            system.rm_file(source)


def _versions(root: str) -> list[int]:
    system, inner = url_to_fs(f"{root}/tuning")
    names = (
        (path.rstrip("/").rpartition("/")[2] for path in system.ls(inner, detail=False)) if system.isdir(inner) else ()
    )
    return [int(number) for name in names if (number := name.removeprefix("version_")).isdecimal()]
