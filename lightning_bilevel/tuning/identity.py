"""What makes two calls of `tune` the same job, so that the second may continue the first."""

import hashlib
import math
from collections.abc import Mapping
from typing import Any

import torch

from lightning_bilevel.derivatives.distributed import sharding
from lightning_bilevel.solvers import storage
from lightning_bilevel.training.optimizer import run_of
from lightning_bilevel.tuning.evaluator import TrialEvaluator
from lightning_bilevel.tuning.trainings import Visit

_SAME = 1e-4
"""The relative difference that a device's order of summing may cause."""


def key_of(visit: Visit) -> str:
    """A digest of the starting weights and of the settings that steer a training."""
    trainer, module = visit.trainer, visit.module
    optimizer: Any = getattr(run_of(trainer).state, "optimizer", None)
    facts = [
        storage.class_path(type(module)),
        (module.gradient_clip_val, module.micro_batches, module.tilt),
        (trainer.max_steps, trainer.max_epochs, trainer.precision, trainer.world_size, trainer.num_training_batches),
        optimizer and _plain(optimizer.state_dict()),  # As it was built, since a lambda has no description.
    ]
    digest = hashlib.blake2b(repr(facts).encode(errors="backslashreplace"), digest_size=16)
    for value in module.state_dict().values():
        if torch.is_tensor(value) and value.layout == torch.strided:
            digest.update(sharding.local(value).cpu().contiguous().view(-1).view(torch.uint8).numpy().tobytes())
    return digest.hexdigest()


def signature(evaluator: TrialEvaluator, upper_loss: float) -> list[float]:
    """Figures of a trained module that change with either loss and with either level's data."""
    return [upper_loss, *evaluator.lower_figures()]


def agree(first: list[float], second: list[float]) -> bool:
    return all(math.isclose(a, b, rel_tol=_SAME) for a, b in zip(first, second, strict=True))


def _plain(value: Any) -> Any:
    """The numbers and words in a structure, which unlike an object's address are the same in another process."""
    if isinstance(value, Mapping):
        return {str(name): _plain(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return value if isinstance(value, bool | int | float | str | None) else type(value).__name__
