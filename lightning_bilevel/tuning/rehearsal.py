"""A short fit before the first training. It finds the user's mistakes, and takes the measure of the job."""

import re
import warnings
from functools import partial
from typing import NamedTuple

from torch import Tensor

from lightning_bilevel.derivatives import NonFinite
from lightning_bilevel.derivatives.batches import find_non_finite, is_pair
from lightning_bilevel.derivatives.distributed import sharding
from lightning_bilevel.errors import SetupError, listing, quoted
from lightning_bilevel.training.fingerprint import Fingerprint
from lightning_bilevel.training.loaders import each_loader
from lightning_bilevel.training.loss_context import overrides
from lightning_bilevel.tuning.evaluator import TrialEvaluator, planned_steps
from lightning_bilevel.tuning.subject import Setting, Subject
from lightning_bilevel.tuning.trainings import Trainings
from lightning_bilevel.tuning.trials import Beginning, measure_beginning
from lightning_bilevel.tuning.visits import Visit

_HIGHER_IS_BETTER = re.compile(
    r"(?<![a-z])(acc|accuracy|auc|auroc|f1|iou|dice|precision|recall)(?![a-z])", re.IGNORECASE
)


class Facts(NamedTuple):
    """Attributes:
    logged: Every name that was logged.
    validated: Those that the validation loop logged.
    followed: What the hypergradient follows, in words, for an ordinary module.
    data: The digest of the data, if it was asked for.
    """

    steps: int
    x: Tensor | None
    beginning: Beginning | None
    logged: list[str]
    validated: list[str]
    followed: str
    warnings: list[str]
    data: str
    sharded: bool


def rehearse(fits: Trainings, read_data: bool) -> Facts:
    """It also settles the subject's `monitor`."""
    subject, start = fits.subject, Setting(None, {})
    steps = int(subject.objective.monitor is not None or not subject.is_bilevel)
    facts = fits.rehearse(start, partial(_look, subject, fits.validates, read_data), steps)[1]
    monitor = subject.objective.monitor
    if monitor is not None and monitor not in facts.logged and fits.callbacks:  # One of them may log it.
        facts = facts._replace(logged=fits.rehearse(start, _logged, steps, watched=True)[1])
    subject.objective = subject.objective._replace(monitor=_monitor(subject, facts))
    if fits.ranks.rank == 0:
        for text in facts.warnings:
            warnings.warn(text, stacklevel=4)
    return facts


def _monitor(subject: Subject, facts: Facts) -> str | None:
    monitor, mode, _ = subject.objective
    if monitor is None and not subject.is_bilevel:
        losses = ["val_loss"] if "val_loss" in facts.validated else [n for n in facts.validated if "loss" in n.lower()]
        if len(losses) == 1 and mode == "min":
            return losses[0]
        if not subject.learned or mode == "max":
            raise SetupError(
                f"Pass `monitor`, the metric that picks the best training. Validation logs {listing(facts.validated)}."
            )
    if monitor is not None and monitor not in facts.logged:
        raise SetupError(
            f"`monitor` got {quoted(monitor)}, which is never logged. What is logged: {listing(facts.logged)}."
            + " No validation loop logged anything. It needs a `validation_step` and a `val_dataloader`."
            * (not facts.validated)
        )
    if monitor is not None and mode == "min" and _HIGHER_IS_BETTER.search(monitor) and "loss" not in monitor.lower():
        facts.warnings.append(
            f'`tune` will make {quoted(monitor)} as low as it can. For a high one, pass `mode="max"`.'
        )
    return monitor


def _logged(visit: Visit) -> list[str]:
    return list(visit.trainer.callback_metrics)


def _look(subject: Subject, validates: bool, read_data: bool, visit: Visit) -> Facts:
    steps, logged, x, beginning, followed = planned_steps(visit.trainer), _logged(visit), None, None, ""
    notes = _bilevel_warnings(subject, visit, validates) if subject.is_bilevel else []
    if subject.has_x:
        evaluator = TrialEvaluator(visit.trainer, problem := subject.problem(visit.module), visit.loaders)
        try:
            x, beginning = evaluator.problem.x.read().cpu(), measure_beginning(evaluator)
        except NonFinite as failure:
            where = "".join(getattr(failure, "__notes__", ())) or find_non_finite(evaluator.first, "the first batch")
            advice = where or "Start inside the loss's domain."
            raise SetupError(f"At the starting point {failure}, which is not finite. {advice}") from None
        if subject.learned:
            followed = problem.followed
            notes += [
                f"The validation loss itself uses {listing(problem.in_upper_loss)}. If that weighs or shifts the loss, "
                "`tune` will lower it without improving the model. Validate with a loss that leaves it out."
            ] * bool(problem.in_upper_loss)
    data = repr(visit.ranks.gather(lambda: _digest_of_data(subject, visit, steps))) if read_data else ""
    sharded = bool(sharding.sharded_layers(visit.module))
    return Facts(steps, x, beginning, logged, visit.validated, followed, notes, data, sharded)


def _bilevel_warnings(subject: Subject, visit: Visit, validates: bool) -> list[str]:
    loaders, notes = visit.loaders, []
    if not loaders.is_paired() and loaders.validation is None and not is_pair(next(iter(loaders.sources()[0]), None)):
        notes.append(
            "One loader feeds both the upper and the lower loss, so `tune` judges x on the training data. Pass a "
            'DataModule with a `val_dataloader`, or {"upper": val_loader, "lower": train_loader}.'
        )
    if validates and overrides(visit.module, "validation_step") and loaders.find_validation(subject.validation) is None:
        notes.append(
            "`validation_step` will not run, since there is no `val_dataloader`. Pass `val_dataloaders` to `tune`."
        )
    return notes


def _digest_of_data(subject: Subject, visit: Visit, steps: int) -> str:
    fingerprint, loaders, trainer = Fingerprint(), visit.loaders, visit.trainer
    validation = each_loader(trainer.val_dataloaders) or each_loader(loaders.find_validation(subject.validation))
    with loaders.undisturbed():
        loaders.rewind()
        rows = [
            fingerprint.of_rows(one, steps * trainer.accumulate_grad_batches) for one in loaders.sources() + validation
        ]
    return fingerprint.of([rows, trainer.datamodule, trainer.world_size])  # type: ignore[attr-defined]
