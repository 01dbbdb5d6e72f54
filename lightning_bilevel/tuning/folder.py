"""The folder of a tuning, on any file system that fsspec knows."""

import io
import json
import os
import uuid
from collections.abc import Iterator
from contextlib import suppress
from typing import Any
from urllib.parse import quote

import torch
from optuna.storages import JournalStorage
from optuna.storages.journal import BaseJournalBackend, JournalFileBackend, JournalFileOpenLock

from lightning_bilevel import files
from lightning_bilevel.errors import SetupError
from lightning_bilevel.ordinary.call import BEST, new_version, versions

TABLE, PLOT, TUNED = "trainings.csv", "tuning.png", "tuned.yaml"
JOURNAL, STUDY_NAME, FORMAT_3 = "study.log", "study_name.txt", "state.pt"
"""The study itself; its name, if it lies in the user's storage; and what format 3 has in their place."""


class Folder:
    def __init__(self, path: str) -> None:
        self.path, self.name = path, path.rpartition("/")[2]

    @staticmethod
    def named(root: str, name: str) -> "Folder":
        files.make_folder(path := f"{root}/tuning/{quote(name, safe=' ') if name.strip('.') else '%2E' * len(name)}")
        return Folder(path)

    @staticmethod
    def new(root: str) -> "Folder":
        return Folder(new_version(f"{root}/tuning"))

    @staticmethod
    def latest(root: str) -> "Folder | None":
        return Folder(f"{root}/tuning/version_{max(found)}") if (found := versions(f"{root}/tuning")) else None

    def has(self, name: str) -> bool:
        return files.exists(f"{self.path}/{name}")

    def journal(self) -> JournalStorage:
        path = f"{self.path}/{JOURNAL}"
        local = not files.is_url(path)
        return JournalStorage(JournalFileBackend(path, JournalFileOpenLock(path)) if local else _RemoteJournal(self))

    def keep_result(self, trainings: int) -> None:
        """Copy what was reported, before more trainings replace it. Without its table a tuning counts as unfinished."""
        kept = f"after_{trainings}_trainings"
        for name in (BEST, PLOT, TUNED, TABLE):
            if not self.has(f"{kept}/{name}"):
                self.copy(f"{self.path}/{name}", f"{kept}/{name}")
        with suppress(FileNotFoundError):  # Another worker was quicker.
            files.remove(f"{self.path}/{TABLE}")

    def read(self, name: str) -> bytes:
        with files.opened(f"{self.path}/{name}") as stream:
            return bytes(stream.read())

    def load(self, name: str) -> Any:
        return torch.load(io.BytesIO(self.read(name)), "cpu", weights_only=True)

    def save(self, name: str, tensors: Any) -> None:
        torch.save(tensors, stream := io.BytesIO())
        self.write(name, stream.getvalue())

    def write(self, name: str, content: bytes) -> None:
        """Whole or not at all."""
        with files.opened(draft := self._draft(name), "wb") as stream:
            stream.write(content)
        self._replace(draft, name)

    def copy(self, source: str, name: str) -> None:
        """The same for a file or a folder of shards, if it is there."""
        files.copy(source, draft := self._draft(name))
        if files.exists(draft):
            self._replace(draft, name)

    def _draft(self, name: str) -> str:
        return f"{self.path}/{name}.{uuid.uuid4().hex[:8]}.part"

    def _replace(self, draft: str, name: str) -> None:
        if files.is_url(self.path):
            files.move(draft, f"{self.path}/{name}")
            return
        if os.path.isdir(draft):
            files.remove(f"{self.path}/{name}")
        os.replace(draft, f"{self.path}/{name}")


class _RemoteJournal(BaseJournalBackend):
    """Optuna's journal file where nothing can be appended or locked. It serves one call at a time."""

    def __init__(self, folder: Folder) -> None:
        self.folder, self.lines = folder, folder.read(JOURNAL).splitlines(True) if folder.has(JOURNAL) else []

    def read_logs(self, log_number_from: int) -> Iterator[dict[str, Any]]:
        return map(json.loads, self.lines[log_number_from:])

    def append_logs(self, logs: list[dict[str, Any]]) -> None:
        system, inner = files.system_of(f"{self.folder.path}/{JOURNAL}")
        if (system.size(inner) if system.exists(inner) else 0) != sum(map(len, self.lines)):
            raise SetupError(f"Another call works in {self.folder.path}. Under a URL, workers need a `storage`.")
        self.lines += [json.dumps(entry).encode() + b"\n" for entry in logs]
        self.folder.write(JOURNAL, b"".join(self.lines))
