"""Publishes the `bilevel/` figures to the callbacks, the progress bar and the loggers."""

from functools import partial
from typing import Any

import torch
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.loggers import TensorBoardLogger

from lightning_bilevel.solvers.base import PHASE_NAMES, PhasedState
from lightning_bilevel.training.optimizer import run_of

_IN_PROGRESS_BAR = {name: f"bilevel/{name}" for name in ("feasibility", "upper_loss")}
"""Without the prefix, so that the bar fits a terminal."""
_LAYOUT = {
    "bilevel": {
        "feasibility and tolerance": ["Multiline", ["bilevel/feasibility", "bilevel/tolerance"]],
        "phase (1 is TMG, 2 is FRG)": ["Multiline", ["bilevel/phase"]],
        "upper loss": ["Multiline", ["bilevel/upper_loss"]],
    }
}


class MetricsCallback(Callback):
    """Keeps `trainer.callback_metrics` fresh at every step, so that any name can be monitored.

    It writes to the Trainer's dictionaries and loggers directly, since six calls of `self.log` cost
    several times a whole step on a small problem. Loggers get every `log_every_n_steps`-th step, the
    first, the last, and both sides of each switch.
    """

    def __init__(self) -> None:
        self._unwritten: tuple[dict[str, float], int] | None = None
        self._switches: float | None = None
        self._numbers: dict[str, float] = {}
        self._tensors: dict[str, torch.Tensor] = {}

    def on_train_start(self, trainer: Trainer, pl_module: Any) -> None:
        self._unwritten, self._switches, self._numbers, self._tensors = None, None, {}, {}
        self._set_metrics(trainer)  # After a resume, a monitor may look before the next step.
        run_of(trainer).after_step = partial(self._set_metrics, trainer)
        if trainer.is_global_zero and isinstance(pl_module.solver_state, PhasedState):
            for logger in trainer.loggers:
                if isinstance(logger, TensorBoardLogger):
                    logger.experiment.add_custom_scalars(_LAYOUT)

    def on_train_batch_end(self, trainer: Trainer, pl_module: Any, outputs: Any, batch: Any, batch_idx: int) -> None:
        switches = self._numbers.get("bilevel/switches", 0.0)
        eventful = switches != self._switches
        metrics = self._set_metrics(trainer) if eventful else self._numbers  # A switch may have halved the tolerance.
        self._switches = switches
        if eventful:
            self._write(trainer)
        self._unwritten = (metrics, trainer.global_step - 1)
        every = trainer.log_every_n_steps  # type: ignore[attr-defined]
        if eventful or (every and trainer.global_step % every == 0):
            self._write(trainer)

    def on_train_end(self, trainer: Trainer, pl_module: Any) -> None:
        run_of(trainer).after_step = None
        self._write(trainer)

    def on_exception(self, trainer: Trainer, pl_module: Any, exception: BaseException) -> None:
        if trainer.optimizers and hasattr(trainer.optimizers[0], "run"):
            run_of(trainer).after_step = None
        self._write(trainer)

    def _set_metrics(self, trainer: Trainer) -> dict[str, float]:
        run = run_of(trainer)
        metrics = {f"bilevel/{name}": number for name, number in run.figures.items()}
        if isinstance(state := run.state, PhasedState):
            trainer.progress_bar_metrics["phase"] = PHASE_NAMES[state.phase]  # type: ignore[assignment]
            metrics["bilevel/phase"] = float(state.phase)
            metrics["bilevel/tolerance"] = state.tolerance
            metrics["bilevel/switches"] = float(len(state.switches))
        for name, number in metrics.items():
            if number != self._numbers.get(name):
                self._tensors[name] = torch.scalar_tensor(number, dtype=run.problem.y.dtype)
        self._numbers = metrics
        trainer.callback_metrics.update(self._tensors)
        trainer.logged_metrics.update(self._tensors)
        trainer.progress_bar_metrics.update(
            {short: metrics[name] for short, name in _IN_PROGRESS_BAR.items() if name in metrics}
        )
        return metrics

    def _write(self, trainer: Trainer) -> None:
        if self._unwritten is not None and trainer.is_global_zero:
            metrics, step = self._unwritten
            for logger in trainer.loggers:
                logger.log_metrics(metrics, step=step)
        self._unwritten = None
