"""`tune` itself: the loop over the trainings."""

import logging
import math
import os
from typing import Any

from lightning.pytorch import Callback, Trainer
from lightning.pytorch.loggers import Logger, TensorBoardLogger
from tqdm.auto import tqdm

from lightning_bilevel.derivatives.torch_compat.internals import uncompiled
from lightning_bilevel.errors import DivergenceError, SetupError, check_count
from lightning_bilevel.module import BilevelLightningModule
from lightning_bilevel.tuning.folder import Folder
from lightning_bilevel.tuning.progress import Opener, Progress
from lightning_bilevel.tuning.publishing import log_training, publish
from lightning_bilevel.tuning.result import Tuning
from lightning_bilevel.tuning.trainings import Trainings

log = logging.getLogger(__name__)


def tune(
    module: BilevelLightningModule, data: Any = None, *, max_steps: int, trainings: int = 8, **trainer_options: Any
) -> Tuning:
    """Learn x over a few whole trainings, so that it is worth keeping for the next one.

    Each training is an ordinary `Trainer.fit` of y from its start, under a fixed x and on the same random numbers. It
    takes the lower optimiser and scheduler from the module's solver, as `refit` does. A hypergradient at its end says
    where to train next, and f on all the upper data judges that. `module` itself does not change.

    Every training is saved under `default_root_dir`. The same call, on a module with the same starting weights,
    continues a tuning that was interrupted, or one that used up fewer `trainings`.

    Args:
        module: Its x is where the search starts.
        data: What `Trainer.fit` takes: a DataModule, loaders, or None.
        max_steps: The length of each training. Make it that of the training that the values are for.
        trainings: The most trainings. It stops sooner once another is not worth its time.
        trainer_options: For each training's Trainer, such as `callbacks`, `precision` and `devices`.
            `enable_progress_bar` is for the one bar over the whole job.

    Returns:
        The best x and the y trained under it, as `.module`. Its f is never above that of the start.

    Example:
        >>> import tempfile
        >>> from lightning_bilevel import QuarticProblem
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     found = tune(QuarticProblem(seed=0), max_steps=20, trainings=2, default_root_dir=folder)
        >>> found.upper_loss <= found.trainings[0].upper_loss
        True
    """
    module = uncompiled(module)
    if not isinstance(module, BilevelLightningModule):
        raise SetupError(f"`module` got {module!r}. Pass an instance of a `BilevelLightningModule`.")
    steps, budget = check_count("max_steps", max_steps), check_count("trainings", trainings)
    options = dict(trainer_options)
    show = options.pop("enable_progress_bar", None) is not False
    root = _root(options.pop("default_root_dir", None))
    fits = Trainings(module, data, steps, options)
    kept, progress = fits.rehearse(None, Opener(root, budget))
    reports = fits.is_global_zero
    loggers = _loggers(options.get("logger"), progress.folder) if reports else []
    if progress.trainings and reports:
        log.info("Continuing the tuning in %s after training %d.", progress.folder, len(progress.trainings))

    result, progress = _search(fits, kept, progress, steps, budget, loggers, show and reports)
    if reports:
        log.info("%s", result)
        _finish(result, progress, loggers)
    return result


def tune_silently(module: BilevelLightningModule, data: Any, steps: int, budget: int, root: str, show: bool) -> Any:
    """The best module of a tuning on the CPU that is part of another job, and so has no logs and no report."""
    fits = Trainings(module, data, steps, {"accelerator": "cpu", "devices": 1, "logger": False})
    kept, progress = fits.rehearse(None, Opener(root, budget))
    return _search(fits, kept, progress, steps, budget, [], show, resumable=False)[0].module


def _search(
    fits: Trainings,
    kept: Any,
    progress: Progress,
    steps: int,
    budget: int,
    loggers: list[Logger],
    show: bool,
    resumable: bool = True,
) -> tuple[Tuning, Progress]:
    done = len(progress.trainings) * steps
    with tqdm(desc="Tuning", total=budget * steps, initial=done, unit="step", disable=not show) as bar:
        while not (reason := progress.end(budget)):
            index = len(progress.trainings)
            bar.set_postfix_str(f"training {index + 1}" + f", best upper loss {progress.best_loss:.4g}" * bool(index))
            try:
                trained, progress = _train_once(fits, progress, budget, _Ticker(bar))
            except (KeyboardInterrupt, SystemExit):
                if index and resumable and fits.is_global_zero:
                    log.info("Stopped. The same call goes on from %s, after training %d.", progress.folder, index)
                raise
            kept = trained if progress.best == index else kept
            del trained
            log_training(loggers, progress.trainings, progress.best)
            bar.update((index + 1) * steps - bar.n)
        bar.total = bar.n
        bar.set_postfix_str(f"best upper loss {progress.best_loss:.4g}")
    if progress.best_loss == math.inf:
        raise DivergenceError(
            f"All {len(progress.trainings)} trainings diverged. Check the rate of the lower optimiser, the data "
            "for NaN, and that the lower loss has a minimum. One `refit` of the module shows where it goes wrong."
        )
    return Tuning(kept, progress.trainings, progress.best, reason, progress.folder), progress


def _train_once(fits: Trainings, progress: Progress, budget: int, ticker: Callback) -> tuple[Any, Progress]:
    again = progress.wants_noise(budget)
    x, task = (progress.best_x, progress.repeat) if again else (progress.next_x, progress.judge)
    logs = f"{progress.folder}/training_{len(progress.trainings) + 1}"
    # A training that diverged leaves nothing to measure, so the task runs on an untrained module.
    return fits.train(x, task, int(again), logs, ticker) or fits.rehearse(x, task)


def _finish(result: Tuning, progress: Progress, loggers: list[Logger]) -> None:
    try:
        publish(result, Folder(progress.folder), loggers)
        progress.reported = True
        progress.save()
    except OSError as error:
        log.warning("The table and the plot could not be written: %s. The result is whole.", error)
    for logger in loggers:
        logger.finalize("success")


def _root(given: Any) -> str:
    root = os.fspath(given or os.getcwd())
    return root.rstrip("/") if "://" in root else os.path.abspath(os.path.expanduser(root))


def _loggers(option: Any, folder: str) -> list[Logger]:
    if option is None or option is True:
        return [TensorBoardLogger(folder, "", "", default_hp_metric=False)]
    return [option] if isinstance(option, Logger) else list(option or [])


class _Ticker(Callback):
    """Moves the one bar at each step. In a spawned process it has none."""

    def __init__(self, bar: Any) -> None:
        self.bar = bar

    def on_train_batch_end(self, trainer: Trainer, *_: Any) -> None:
        if self.bar is not None:
            self.bar.update()

    def __getstate__(self) -> dict[str, Any]:
        return {"bar": None}
