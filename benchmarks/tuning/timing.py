"""A silent `tune` that notes when each training ended, and how much of the time the trainings took."""

import tempfile
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import lightning as L

from lightning_bilevel import BilevelLightningModule, Tuning, tune


class Timed(NamedTuple):
    found: Tuning
    scores: list[float]
    """Of each training."""
    ends: list[float]
    """The CPU time at which each ended."""
    overhead: float
    """The whole time over that of the trainings alone."""

    def kept_after(self, trainings: int) -> int:
        """The index of the training that a `tune` cut off there would have kept."""
        outcomes = [training.outcome for training in self.found.trainings[:trainings]]
        return max((index for index, outcome in enumerate(outcomes) if outcome == "better"), default=0)


class _Clock(L.Callback):
    def __init__(self, score: Callable[[Any], float]) -> None:
        self.score, self.began = score, time.process_time()
        self.training = self.scoring = self.since = 0.0
        self.scores: list[float] = []
        self.ends: list[float] = []

    @property
    def elapsed(self) -> float:
        return time.process_time() - self.began - self.scoring

    def setup(self, *_: Any, **__: Any) -> None:
        self.since = self.elapsed
        self.scores.append(float("inf"))
        self.ends.append(self.since)

    def on_train_end(self, trainer: L.Trainer, module: Any) -> None:
        self.training += self.elapsed - self.since
        self.ends[-1], began = self.elapsed, time.process_time()
        self.scores[-1] = self.score(module)
        self.scoring += time.process_time() - began


def timed_tune(module: BilevelLightningModule, data: Any, score: Callable[[Any], float], **options: Any) -> Timed:
    """It writes all that `tune` writes by default."""
    clock = _Clock(score)
    with tempfile.TemporaryDirectory() as folder:
        quiet = {"accelerator": "cpu", "enable_progress_bar": False, "limit_val_batches": 0}
        found = tune(module, data, callbacks=[clock], default_root_dir=folder, **quiet, **options)
    return Timed(found, clock.scores, clock.ends, clock.elapsed / clock.training)
