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
from lightning_bilevel.ordinary.factory import Factory, Setting
from lightning_bilevel.ordinary.runner import DIVERGED, Runner, TrainingError
from lightning_bilevel.ordinary.supervisor import Fit
from lightning_bilevel.training.callback_lists import callback_list
from lightning_bilevel.training.finishing import Finishing
from lightning_bilevel.training.history import History
from lightning_bilevel.training.refitting import refit_steps
from lightning_bilevel.training.side_runs import check_module
from lightning_bilevel.tuning.evaluator import TrialEvaluator
from lightning_bilevel.tuning.gain import Gain


def refit_gain(
    module: Any,
    data: Any = None,
    *,
    test: Any = None,
    seeds: int = 3,
    max_steps: int | None = None,
    **trainer_options: Any,
) -> Gain:
    """Whether a refit at the learned x beats a refit at the x that the fit began with, by more than the seeds' noise.

    This is the verdict for a network, which `certify` hardly ever finds solved. `print` the result, or read its
    `helped`. It costs two refits for each seed, and changes nothing.

    Args:
        module: A `BilevelLightningModule` that was fitted. If it came from a checkpoint, x began where its constructor
            put it.
        data: What `Trainer.fit` took.
        test: A loader of upper batches that the fit never saw. None means the upper data, which flatter a large x.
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
    callbacks = [Finishing()] * (max_steps is None) + callback_list(trainer_options.pop("callbacks", None))
    schedule = History.of(module).schedule_options(steps := refit_steps(module, max_steps))
    options = {"devices": 1, "logger": False, **schedule, **trainer_options, "callbacks": callbacks}
    runner = Runner(Factory(module, data, None, {**options, "max_steps": steps}))
    x = Problem(module, held=listed(module.upper_parameters(), "upper_parameters")).x
    first = History.of(module).start_of(module, x).cpu()

    def score(x: Tensor | None, seed: int) -> float:
        try:
            return runner.train(Setting({}, x, seed), partial(_upper_loss, test)).result
        except TrainingError as failure:
            if failure.was(*DIVERGED):
                return math.inf
            error = failure.error
        raise error

    before, after = (tuple(score(x, seed) for seed in range(1, seeds + 1)) for x in (first, None))
    return Gain(before, after, "the test loss" if test is not None else "the upper loss, which x was fitted to,")


def _upper_loss(test: Any, fit: Fit) -> float:
    if test is not None:
        fit.loaders.validation = test
    with suppress(NonFinite):
        if fit.trained:
            return TrialEvaluator(fit.trainer, fit.module, fit.loaders).upper_losses()[0]
    return math.inf
