"""A run's length in gradient evaluations."""

from typing import Any

from lightning.pytorch import Callback, Trainer

from lightning_bilevel.errors import check_count
from lightning_bilevel.training.optimizer import run_of


class GradientBudget(Callback):
    """Ends a fit with the step in which `bilevel/gradient_evaluations` reaches a number.

    One gradient of either loss on one batch counts as one, and so does one Hessian-vector product. The count goes on
    after a resume. The default solver plans its steps for the budget, as it does for `max_steps`.

    Example:
        >>> budget = GradientBudget(10_000)  # For `Trainer(max_epochs=-1, callbacks=[budget])`
    """

    def __init__(self, max_gradient_evaluations: int) -> None:
        self.max_gradient_evaluations = check_count("max_gradient_evaluations", max_gradient_evaluations)

    def on_train_start(self, trainer: Trainer, pl_module: Any) -> None:
        run_of(trainer).budget = self.max_gradient_evaluations
        self._check(trainer)

    def on_train_batch_end(self, trainer: Trainer, *_: Any) -> None:
        self._check(trainer)

    def _check(self, trainer: Trainer) -> None:
        trainer.should_stop |= run_of(trainer).evaluations >= self.max_gradient_evaluations
