"""Adds the findings to the checkpoints that a fit wrote before it had them."""

import pickle
import warnings
from typing import Any

import torch
from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.plugins import AsyncCheckpointIO

_BUFFERS = ("weights", "suggested_labels", "threshold")


def add_to_checkpoints(trainer: Trainer, module: Any) -> None:
    """The best and the last of each `ModelCheckpoint`. Call this on one rank."""
    savers = [saver for saver in trainer.checkpoint_callbacks if isinstance(saver, ModelCheckpoint)]
    files = trainer.strategy.checkpoint_io
    if isinstance(files, AsyncCheckpointIO):
        files.teardown()  # Waits for its writes. It starts again by itself.
    for path in {path for saver in savers for path in (saver.best_model_path, saver.last_model_path) if path}:
        try:
            checkpoint = files.load_checkpoint(path, weights_only=True)
            state = checkpoint["state_dict"]
            if "given_labels" in state and torch.equal(state["given_labels"].cpu(), module.given_labels.cpu()):
                state.update({name: getattr(module, name).to("cpu", copy=True) for name in _BUFFERS})
                checkpoint["accuracies"] = dict(module.accuracies)
                files.save_checkpoint(checkpoint, path)
        except (OSError, pickle.UnpicklingError) as error:
            why = error if isinstance(error, OSError) else "it holds more than weights, and is not unpickled"
            warnings.warn(f"{path} lacks the findings ({why}). Call `trainer.save_checkpoint`.", stacklevel=2)
