"""Whether a job's validation rows can be held out, and a training's score on those that are."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

from lightning_bilevel.errors import BilevelError
from lightning_bilevel.ordinary.factory import Factory, Setting
from lightning_bilevel.ordinary.runner import Runner
from lightning_bilevel.ordinary.steps import split_loader_index
from lightning_bilevel.ordinary.supervisor import Fit
from lightning_bilevel.training.folds import ALL, HELD_OUT, FoldLoader, Folds, too_few
from lightning_bilevel.training.loaders import each_loader

T = TypeVar("T")


def first_dry_run(
    runner: Runner, task: Callable[[Fit], T], steps: int, callbacks: Callable[[], list[Any]] = list
) -> tuple[T, str]:
    """What the task found and, if no rows can be held out, what would allow it. It sets the factory's `holds_out`."""
    factory, blind = runner.factory, Setting(blind=True)
    try:
        factory.holds_out = True
        found, factory.holds_out = runner.dry_run(blind, partial(_try, factory, task), steps, extra=callbacks()).result
        return found, "" if factory.holds_out else too_few(HELD_OUT, "the validation data")
    except (BilevelError, InterruptedError):
        raise
    except Exception as error:  # If it has another cause, it comes again below.
        failure = f"{type(error).__name__}: {str(error).strip()[:200]}"
    factory.holds_out = False
    found = runner.dry_run(Setting(), task, steps, extra=callbacks()).result
    return found, f"A verdict takes a metric that validation gives on any part of its rows. That raised {failure}"


def _try(factory: Factory, task: Callable[[Fit], T], fit: Fit) -> tuple[T, bool]:
    found, monitor = task(fit), factory.objective.monitor
    part = scored_part(fit, monitor)
    is_enough = part is not None and part.is_enough(HELD_OUT)
    if is_enough and monitor in fit.trainer.callback_metrics:
        for folds in (HELD_OUT, HELD_OUT - {min(HELD_OUT)}):  # One may happen to have whole batches.
            fit.validate(folds)
    return found, is_enough or not (monitor or fit.loaders.has_data())


def scored_part(fit: Fit, monitor: str | None) -> FoldLoader | None:
    """The rows that the monitored metric, or else the upper loss, is taken on."""
    if monitor is None:
        return fit.loaders.upper_part()
    loaders = each_loader(fit.trainer.val_dataloaders)[split_loader_index(monitor)[1] :]
    return loaders[0] if loaders and isinstance(loaders[0], FoldLoader) else None


def held_out_scores(part: FoldLoader | None, score: Callable[[Folds], float], folds: Folds = HELD_OUT) -> list[float]:
    """One for each fold. Without data there is no noise of rows, so two equal ones."""
    return [score(ALL)] * 2 if part is None else part.jackknife(score, folds)


def scores_on(fit: Fit, part: FoldLoader, *folds: Folds) -> list[float]:
    """The monitored metric on other rows. It builds on the fit's own score, which may depend on the epoch too."""
    again = fit.validate(None)
    return [fit.score if one == part.folds else fit.score + (fit.validate(one) - again) for one in folds]
