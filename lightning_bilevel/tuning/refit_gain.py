"""Whether the x that a fit learned is worth keeping."""

import math
from contextlib import suppress
from functools import partial
from typing import Any

from torch import Tensor

from lightning_bilevel.derivatives import NonFinite, Problem
from lightning_bilevel.derivatives.blocks import listed
from lightning_bilevel.derivatives.torch_compat.internals import uncompiled
from lightning_bilevel.errors import check_count
from lightning_bilevel.gain import Gain, Wording, measure_gain
from lightning_bilevel.ordinary.factory import Factory, Setting
from lightning_bilevel.ordinary.held_out import held_out_scores
from lightning_bilevel.ordinary.runner import DIVERGED, Runner, TrainingError
from lightning_bilevel.ordinary.supervisor import Fit
from lightning_bilevel.training.callback_lists import callback_list
from lightning_bilevel.training.finishing import Finishing
from lightning_bilevel.training.folds import ALL, too_few
from lightning_bilevel.training.history import History
from lightning_bilevel.training.refitting import refit_steps
from lightning_bilevel.training.side_runs import check_module
from lightning_bilevel.tuning.evaluator import TrialEvaluator


def refit_gain(
    module: Any,
    data: Any = None,
    *,
    test: Any = None,
    seeds: int = 3,
    max_steps: int | None = None,
    **trainer_options: Any,
) -> Gain:
    """Whether a refit at the learned x beats a refit at the x that the fit began with, on rows that the fit never saw.

    This is the verdict for a network, which `certify` hardly ever finds solved. `print` the result, or read its
    `helped`. It costs two refits for each seed, and changes nothing.

    Args:
        module: A `BilevelLightningModule` that was fitted. If it came from a checkpoint, x began where its constructor
            put it.
        data: What `Trainer.fit` took.
        test: A loader of upper batches that the fit never saw. Without it the upper data stand in, and since x was
            fitted to them, `helped` is never True.
        seeds: Each changes the order of the data and the dropout. y starts where it did in the fit.
        max_steps: As for `refit`.
        trainer_options: As for `refit`.

    Example:
        >>> from lightning_bilevel import QuarticProblem
        >>> refit_gain(QuarticProblem(seed=0), max_steps=5).helped  # x has not moved.
        False
    """
    check_module(module := uncompiled(module))
    check_count("seeds", seeds, at_least=2)
    callbacks = ([Finishing()] if max_steps is None else []) + callback_list(trainer_options.pop("callbacks", None))
    schedule = History.of(module).schedule_options(steps := refit_steps(module, max_steps))
    options = {"devices": 1, "logger": False, **schedule, **trainer_options, "callbacks": callbacks}
    runner = Runner(Factory(module, data, None, {**options, "max_steps": steps}))
    x = Problem(module, held=listed(module.upper_parameters(), "upper_parameters")).x
    first = History.of(module).start_of(module, x).cpu()

    def scores(x: Tensor | None, seed: int) -> tuple[list[float], str]:
        try:
            return runner.train(Setting({}, x, seed), partial(_upper_losses, test)).result
        except TrainingError as failure:
            if failure.was(*DIVERGED):
                return [math.inf], ""
            error = failure.error
        raise error

    before, after = ([scores(x, seed) for seed in range(1, seeds + 1)] for x in (first, None))
    name, doubt = "the upper loss" if test is None else "the test loss", max(doubt for _, doubt in before + after)
    wording = Wording(more_seeds="More `seeds` would narrow it.", more_rows="More rows in `test` would narrow it.")
    return measure_gain([one for one, _ in before], [one for one, _ in after], name, "min", wording, doubt=doubt)


def _upper_losses(test: Any, fit: Fit) -> tuple[list[float], str]:
    """f on each fold, and why that is no evidence of a gain, if it is not."""
    if test is not None:
        fit.loaders.validation = test
    part, doubt = fit.loaders.upper_part(), too_few(ALL, "`test`") if fit.loaders.has_data() else ""
    with suppress(NonFinite):
        if fit.trained:
            score = TrialEvaluator(fit.trainer, fit.module, fit.loaders).upper_loss_on
            if doubt and (part is None or not part.is_enough(ALL)):
                return [score(ALL)], doubt
            fitted = "x was fitted to these rows. For a verdict, pass `test`: rows that the fit never saw."
            return held_out_scores(part, score, ALL), fitted if doubt and test is None else ""
    return [math.inf], ""
