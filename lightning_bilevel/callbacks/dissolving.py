"""Logs the exact penalty h_β."""

from typing import Any

import torch
from lightning.pytorch import Callback, Trainer

from lightning_bilevel.certificate.dissolving import dissolve_at
from lightning_bilevel.errors import check_count, check_number
from lightning_bilevel.training.loss_context import side_oracle
from lightning_bilevel.training.optimizer import run_of


class DissolvingCallback(Callback):
    """Logs `bilevel/exact_penalty`: h_β = f(A(z)) + ½β‖v‖² on a step's batches, after that step.

    The paper's analysis treats TMG as an inexact subgradient method on h_β. So it should fall in the long run, where
    f alone need not, but not at every step.

    Args:
        penalty: β.
        every_n_steps: How often to measure.
        iterations: For A, at two Hessian-vector products each.

    Attributes:
        values: h_β by step index, counted from 0.
    """

    def __init__(self, penalty: float = 5.0, every_n_steps: int = 10, iterations: int = 20) -> None:
        self.penalty = check_number("penalty", penalty, at_least=0)
        self.every_n_steps = check_count("every_n_steps", every_n_steps)
        self.iterations = check_count("iterations", iterations)
        self.values: dict[int, float] = {}

    def on_train_batch_end(self, trainer: Trainer, pl_module: Any, outputs: Any, batch: Any, batch_idx: int) -> None:
        run, step = run_of(trainer), trainer.global_step - 1
        if step % self.every_n_steps or "upper" not in run.parts:
            return
        choice = run.problem.choice
        try:
            with side_oracle(run.problem, run.parts, trainer.precision_plugin, step) as oracle:
                value = self.values[step] = dissolve_at(oracle, self.penalty, self.iterations).value
        finally:
            run.problem.choice = choice or run.problem.choice  # So that watching changes no step.
        trainer.callback_metrics["bilevel/exact_penalty"] = torch.tensor(value)
        for logger in trainer.loggers if trainer.is_global_zero else ():
            logger.log_metrics({"bilevel/exact_penalty": value}, step=step)
