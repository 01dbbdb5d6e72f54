"""Scores a run's x by a y that was trained afresh under it."""

import math
from typing import Any

from lightning.pytorch import Callback, Trainer

from lightning_bilevel.derivatives import NonFinite
from lightning_bilevel.errors import BadStart, DivergenceError
from lightning_bilevel.solvers import LowerOnly
from lightning_bilevel.training.finishing import Finishing
from lightning_bilevel.training.loaders import Loaders
from lightning_bilevel.training.refitting import train_afresh
from lightning_bilevel.training.side_runs import SILENT, Unreported, fresh_options
from lightning_bilevel.tuning.evaluator import TrialEvaluator

SCORE = "refit/upper_loss"


class _Measure(Callback):
    loss = math.inf

    def on_train_end(self, trainer: Trainer, pl_module: Any) -> None:
        self.loss = TrialEvaluator(trainer, pl_module, Loaders(trainer)).upper_losses()[0]


def refit_figures(module: Any, data: Any, validation: Any, steps: int, options: dict[str, Any]) -> dict[str, float]:
    """f on all the upper data and, if there is a `validation` loader, what that logs. Every solver gets one refit."""
    callbacks = [Finishing(), measure := _Measure(), Unreported()]
    try:
        twin = train_afresh(module, data, steps, LowerOnly(measure_upper=False), {**options, "callbacks": callbacks})
    except (BadStart, DivergenceError, NonFinite):
        return {SCORE: math.inf}
    if validation is None:
        return {SCORE: measure.loss}
    results = Trainer(**SILENT | fresh_options(options)).validate(twin, validation, verbose=False)
    return {SCORE: measure.loss} | {f"refit/{name}": value for result in results for name, value in result.items()}
