"""What is kept of one run, and the callback that collects it."""

import time
from dataclasses import dataclass, field
from typing import Any

import torch
from lightning.pytorch import Callback, Trainer
from tqdm import tqdm

from lightning_bilevel.solvers.base import PhasedState
from lightning_bilevel.training.optimizer import run_of

FIGURES = ("bilevel/feasibility", "bilevel/upper_loss", "bilevel/lower_loss")
COST = "bilevel/gradient_evaluations"
_POINTS = 500


@dataclass
class RunRecord:
    """One solver's run from one seed.

    Attributes:
        name: The solver's name in the comparison.
        seed: The seed.
        settings: The solver, with the arguments that it ran with.
        steps: How many steps it completed.
        seconds: The time in those steps, without loading, logging and validation.
        diverged: Whether it ended on a value that is not finite.
        curves: For each logged name, a list of [step, seconds, value].
        switch_steps: Where it changed phase.
    """

    name: str
    seed: int
    settings: str
    steps: int = 0
    seconds: float = 0.0
    diverged: bool = False
    curves: dict[str, list[list[float]]] = field(default_factory=dict)
    switch_steps: list[int] = field(default_factory=list)

    @property
    def final(self) -> dict[str, float]:
        """The last value of each logged name, or nothing if the run diverged."""
        return {} if self.diverged else {name: curve[-1][2] for name, curve in self.curves.items()}

    def values(self, name: str) -> list[float]:
        return [value for _, _, value in self.curves.get(name, [])]


class Recorder(Callback):
    """Fills a record with a few hundred points of each curve, and with every switch."""

    def __init__(self, record: RunRecord, steps: int, bar: "tqdm[Any]") -> None:
        self.record, self._stride, self._bar = record, max(1, steps // _POINTS), bar
        self._began = 0.0

    def on_train_batch_start(self, trainer: Trainer, pl_module: Any, batch: Any, batch_idx: int) -> None:
        self._began = time.perf_counter()

    def on_train_batch_end(self, trainer: Trainer, pl_module: Any, outputs: Any, batch: Any, batch_idx: int) -> None:
        record, state = self.record, pl_module.solver_state
        record.seconds += time.perf_counter() - self._began
        step, record.steps = record.steps, trainer.global_step
        self._bar.update()
        switched = isinstance(state, PhasedState) and len(state.switches) > len(record.switch_steps)
        if switched:
            record.switch_steps.append(step)
        if switched or step % self._stride == 0 or record.steps == trainer.max_steps:
            for name, value in run_of(trainer).figures.items():
                record.curves.setdefault(f"bilevel/{name}", []).append([step, record.seconds, value])
            self._take_metrics(trainer)

    def on_validation_end(self, trainer: Trainer, pl_module: Any) -> None:
        if not trainer.sanity_checking:
            self._take_metrics(trainer)

    def on_train_end(self, trainer: Trainer, pl_module: Any) -> None:
        for name, value in run_of(trainer).figures.items():  # A callback may have stopped the run early.
            curve = self.record.curves.setdefault(f"bilevel/{name}", [])
            if not curve or curve[-1][0] != self.record.steps - 1:
                curve.append([self.record.steps - 1, self.record.seconds, value])
        self._take_metrics(trainer)

    def _take_metrics(self, trainer: Trainer) -> None:
        """The Trainer repeats a metric until it is logged again, so only a change is a new point."""
        for name, value in trainer.callback_metrics.items():
            if not name.startswith("bilevel/") and torch.is_tensor(value) and value.numel() == 1:
                curve = self.record.curves.setdefault(name, [])
                if not curve or curve[-1][2] != value.item():
                    curve.append([self.record.steps, self.record.seconds, value.item()])
