"""A checkpoint's settings, as defaults for the command line."""

import json
import os
import pickle
from typing import Any

import torch

from lightning_bilevel import files
from lightning_bilevel.errors import SetupError
from lightning_bilevel.training.checkpoints import check_format


class SavedSettings:
    def __init__(self, path: str) -> None:
        checkpoint = _read(path)
        self._saved = {
            "model": dict(checkpoint.get("hyper_parameters", {})),
            "data": dict(checkpoint.get("datamodule_hyper_parameters", {})),
        }
        self._classes = {key: saved.pop("_class_path", None) for key, saved in self._saved.items()}
        self._ours = checkpoint.get("bilevel", {})
        types = {t.dtype for t in checkpoint["state_dict"].values() if torch.is_tensor(t) and t.is_floating_point()}
        self._trainer = {"trainer.precision": "64-true"} if types == {torch.float64} else {}
        if self._trainer and torch.backends.mps.is_available():
            self._trainer["trainer.accelerator"] = "cpu"
        if str(self._ours.get("precision")).endswith("mixed"):
            self._trainer["trainer.precision"] = self._ours["precision"]

    def classes(self) -> dict[str, Any]:
        """The model and the data as the CLI built them, if it saved the checkpoint."""
        return {key: _spec(kind, self._saved[key]) for key, kind in self._classes.items() if kind}

    def accepted_by(self, chosen: Any) -> dict[str, Any]:
        """All that applies to the classes in a parsed config."""
        model = {**self._saved["model"], **self._ours.get("options", {})}
        if "solver" in self._ours and model.get("solver") is None:
            model["solver"] = self._ours["solver"]
        defaults: dict[str, Any] = dict(self._trainer)
        for key, saved in (("model", model), ("data", self._saved["data"])):
            if (spec := chosen.get(key)) and self._classes[key] in (None, spec["class_path"]):
                known = spec.get("init_args", {})
                defaults[key] = _spec(spec["class_path"], {name: saved[name] for name in saved if name in known})
        return defaults


def _spec(kind: str, settings: dict[str, Any]) -> dict[str, Any]:
    usable = {name: value for name, value in settings.items() if not name.startswith("_") and _is_config(value)}
    return {"class_path": kind, "init_args": usable}


def _is_config(value: Any) -> bool:
    try:
        return '"unsaved":' not in json.dumps(value)
    except TypeError:
        return False


def _read(path: str) -> dict[str, Any]:
    sharded = os.path.isfile(f"{path}/meta.pt")  # Lightning's folder of shards keeps all else there.
    try:
        with files.opened(f"{path}/meta.pt" if sharded else path) as stream:
            checkpoint = torch.load(stream, map_location="meta", weights_only=True)
    except OSError as error:
        raise SetupError(
            f"`--ckpt_path` got {path}, which cannot be read: {error.strerror or type(error).__name__}."
        ) from error
    except (RuntimeError, EOFError, KeyError, IndexError, ValueError, pickle.UnpicklingError) as error:
        raise SetupError(f"`--ckpt_path` got {path}, which is damaged or not a weights-only checkpoint.") from error
    if sharded:
        checkpoint["state_dict"] = {}
    if not isinstance(checkpoint, dict) or "state_dict" not in checkpoint:
        raise SetupError(f"`--ckpt_path` got {path}, which is not a Lightning checkpoint: it has no `state_dict`.")
    if "bilevel" in checkpoint:
        check_format(checkpoint["bilevel"])
    return checkpoint
