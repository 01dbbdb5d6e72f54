"""The folder of one tuning, on any file system that fsspec knows."""

import io
import os
import pickle
from contextlib import ExitStack, suppress
from itertools import count
from typing import Any

import torch
from filelock import FileLock, Timeout
from fsspec.core import url_to_fs
from fsspec.implementations.local import LocalFileSystem

from lightning_bilevel import files
from lightning_bilevel.training.checkpoints import FORMAT_VERSION

_STATE, _LOCK, BEST, TUNED = "state.pt", ".lock", "best.ckpt", "tuned.yaml"
_LAYOUT_SINCE = 3
"""The first format whose state can be continued."""


class Folder:
    def __init__(self, path: str) -> None:
        self.path = path

    @classmethod
    def new(cls, root: str, locks: ExitStack) -> "Folder":
        """The next `tuning/version_N`, locked."""
        system, inner = url_to_fs(f"{root}/tuning")
        system.makedirs(inner, exist_ok=True)
        for number in count(max(_versions(root), default=-1) + 1):
            with suppress(FileExistsError):  # Another tuning was quicker.
                system.makedirs(f"{inner}/version_{number}", exist_ok=False)
                if (folder := cls(f"{root}/tuning/version_{number}")).lock(locks):
                    break
        return folder

    @classmethod
    def earlier(cls, root: str) -> list["Folder"]:
        """The latest first."""
        return [cls(f"{root}/tuning/version_{number}") for number in sorted(_versions(root), reverse=True)]

    def lock(self, locks: ExitStack) -> bool:
        """Hold the folder until `locks` is closed, unless another call does.

        A local lock ends with its process. Under a URL it is a file, which a process that is killed leaves behind.
        """
        system, inner = url_to_fs(f"{self.path}/{_LOCK}")
        if isinstance(system, LocalFileSystem):
            try:
                locks.enter_context(FileLock(inner).acquire(blocking=False))
                return True
            except Timeout:
                return False
            except NotImplementedError:  # The file system has no locks.
                inner += ".held"
        if system.exists(inner):
            return False
        system.pipe_file(inner, b"")
        locks.callback(system.rm_file, inner)
        return True

    def state(self) -> dict[str, Any] | None:
        state: dict[str, Any] | None = self.load(_STATE)
        return state if state and _LAYOUT_SINCE <= state.pop("format_version") <= FORMAT_VERSION else None

    def holds_shards(self) -> bool:
        system, inner = url_to_fs(f"{self.path}/{BEST}")
        return bool(system.isdir(inner))

    def keep_result(self, budget: int) -> None:
        """Copy what a finished tuning reported, before more trainings replace it."""
        for name in (BEST, "trainings.csv", "tuning.png", TUNED):
            files.copy(f"{self.path}/{name}", f"{self.path}/after_{budget}_trainings/{name}")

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
