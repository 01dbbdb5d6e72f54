"""What `tune` and `weigh` share: their arguments, the numbered folder that each call gets, and their result."""

import os
from contextlib import suppress
from itertools import count
from typing import Any

from lightning_bilevel import files
from lightning_bilevel.errors import SetupError, check_count
from lightning_bilevel.gain import Gain
from lightning_bilevel.training.packages import is_a

BEST = "best.ckpt"


class Result:
    """Follows from the `gain` and the `folder` of a call."""

    gain: Gain
    folder: str

    @property
    def helped(self) -> bool | None:
        """Whether what was found beats the module as it came. None if there is no evidence either way."""
        return self.gain.helped

    @property
    def verdict(self) -> str:
        """The same in words, with the figures."""
        return self.gain.text

    @property
    def checkpoint(self) -> str:
        """The path of `module`, for `load_from_checkpoint`."""
        return f"{self.folder}/{BEST}"


def with_length(name: str, options: dict[str, Any], max_steps: int | None) -> dict[str, Any]:
    if max_steps is not None:
        return {**options, "max_steps": check_count("max_steps", max_steps)}
    if options.get("max_epochs") is None:
        raise SetupError(f"`{name}` needs `max_steps` or `max_epochs`: the length of each training.")
    return {**options, "max_epochs": check_count("max_epochs", options["max_epochs"])}


def root_of(given: Any, strategy: Any) -> str:
    root = os.fspath(given or os.getcwd())
    if files.is_url(root) and is_a(strategy, "ModelParallelStrategy"):
        raise SetupError("Lightning writes a sharded checkpoint to local paths only. Pass a local `default_root_dir`.")
    return root.rstrip("/") if "://" in root else os.path.abspath(os.path.expanduser(root))


def versions(parent: str) -> list[int]:
    system, inner = files.system_of(parent)
    paths = system.ls(inner, detail=False) if system.isdir(inner) else ()
    names = (path.rstrip("/").rpartition("/")[2] for path in paths)
    return [int(name[8:]) for name in names if name.startswith("version_") and name[8:].isdecimal()]


def new_version(parent: str) -> str:
    system, inner = files.system_of(parent)
    system.makedirs(inner, exist_ok=True)
    for number in count(max(versions(parent), default=-1) + 1):
        with suppress(FileExistsError):  # Another call was quicker.
            system.makedirs(f"{inner}/version_{number}", exist_ok=False)
            break
    return f"{parent}/version_{number}"
