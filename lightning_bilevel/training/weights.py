"""The weights of a checkpoint, read without running any code that it holds."""

import os
import pickle
from typing import Any

import torch
from torch.serialization import get_unsafe_globals_in_checkpoint, safe_globals

from lightning_bilevel import files
from lightning_bilevel.derivatives.distributed.sharding import sharded_layers


class _Inert:
    """Stands for any class or function among the hyperparameters."""

    def __init__(self, *_: Any) -> None:
        pass

    def __setstate__(self, _: Any) -> None:
        pass


def read_weights(path: str) -> dict[str, Any] | None:
    """None if the file is missing or damaged. A folder of shards gives nothing, and is read by `load_weights`."""
    if os.path.isdir(path):
        return {}
    try:
        with files.opened(path) as stream:
            names = get_unsafe_globals_in_checkpoint(stream)
            stream.seek(0)
            with safe_globals([(_Inert, name) for name in names]):
                return dict(torch.load(stream, "cpu", weights_only=True))
    except (OSError, RuntimeError, EOFError, ValueError, pickle.UnpicklingError):
        return None


def load_weights(module: Any, path: str) -> None:
    """On every process of a fit. torch reads the index of a folder of shards with pickle."""
    saved = read_weights(path) or {}
    if not sharded_layers(module):
        module.load_state_dict(saved["state_dict"])
        return
    from torch.distributed.checkpoint import load, state_dict  # Slow to import.

    if os.path.isdir(path):
        load({"state_dict": module.state_dict()}, checkpoint_id=path)
    else:
        options = state_dict.StateDictOptions(full_state_dict=True)
        state_dict.set_model_state_dict(module, saved["state_dict"], options=options)
