"""`tune` itself."""

import logging
import os
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from typing import TYPE_CHECKING, Any

from lightning.pytorch import LightningModule
from lightning.pytorch.loggers import Logger, TensorBoardLogger
from lightning.pytorch.strategies import ModelParallelStrategy

from lightning_bilevel import files
from lightning_bilevel.errors import SetupError, check_choice, check_count
from lightning_bilevel.ordinary.adapter import UpperLoss
from lightning_bilevel.ordinary.values import Learn
from lightning_bilevel.training.side_runs import failing_on_sigterm
from lightning_bilevel.tuning.folder import Folder
from lightning_bilevel.tuning.identity import Identity
from lightning_bilevel.tuning.loop import Loop
from lightning_bilevel.tuning.progress import Progress
from lightning_bilevel.tuning.publishing import publish
from lightning_bilevel.tuning.rehearsal import Facts, rehearse
from lightning_bilevel.tuning.result import Tuning
from lightning_bilevel.tuning.resuming import best_module, find_earlier
from lightning_bilevel.tuning.sampling import Proposer
from lightning_bilevel.tuning.steering import Steering
from lightning_bilevel.tuning.subject import Objective, Subject
from lightning_bilevel.tuning.trainings import Trainings

if TYPE_CHECKING:
    from optuna.distributions import BaseDistribution
    from optuna.samplers import BaseSampler

log = logging.getLogger(__name__)


def tune(
    module: LightningModule | Callable[..., LightningModule],
    data: Any = None,
    *,
    max_steps: int | None = None,
    trainings: int = 8,
    learn: Learn = (),
    search: "Mapping[str, BaseDistribution] | None" = None,
    monitor: str | None = None,
    mode: str = "min",
    upper_loss: UpperLoss = None,
    sampler: "BaseSampler | None" = None,
    val_dataloaders: Any = None,
    resume: bool | None = None,
    **trainer_options: Any,
) -> Tuning:
    """Tune hyperparameters over a few whole trainings: some by hypergradients, and others by Optuna's search.

    Each training is an ordinary `Trainer.fit` of a new module, on the same random numbers. The first has your own
    values. A hypergradient at the end of each moves the learned values. `module` itself does not change.

    Args:
        module: Any LightningModule, or a function that builds one from the searched values. A
            `BilevelLightningModule` learns its x, and trains with the lower optimiser of its solver.
        data: What `Trainer.fit` takes, or a function that builds it.
        max_steps: The length of each training. Make it that of the training that the values are for. `max_epochs` may
            stand in for it.
        trainings: The most trainings. From 6, with `learn` or `search`, the last two check the result on another seed.
        learn: Names of parameters, buffers or numbers in `hparams` that the training loss has a gradient for. A dict
            gives each name `(low, high)` or None.
        search: An Optuna distribution for each argument of the module's constructor, of the DataModule's as
            "data.batch_size", or of a solver's lower optimiser as "lower_optimizer.lr".
        monitor: The logged validation metric that picks the best training. None means the validation loss.
        mode: "min" or "max".
        upper_loss: The loss that the hypergradient follows, as for `BilevelAdapter`.
        sampler: One of Optuna's. None means `GPSampler`.
        val_dataloaders: As for `Trainer.fit`.
        resume: None continues the very same job, if one under `default_root_dir` was interrupted or had fewer
            `trainings`. That takes one pass over the data, to know them again. False does neither. True also continues
            from a folder of shards, which torch reads with pickle.
        trainer_options: For each training's Trainer, such as `callbacks`, `precision` and `devices`.
            `enable_progress_bar` is for the one bar over the whole job.

    Returns:
        The best values and the module that was trained under them. It is never worse than the first training.

    Example:
        >>> import tempfile
        >>> from lightning_bilevel import QuarticProblem
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     found = tune(QuarticProblem(seed=0), max_steps=20, trainings=2, default_root_dir=folder)
        >>> found.upper_loss <= found.trainings[0].upper_loss
        True
    """
    budget, options = check_count("trainings", trainings), _with_length(trainer_options, max_steps)
    check_choice("resume", resume, (None, False, True))
    show, root = options.pop("enable_progress_bar", None), _root(options.pop("default_root_dir", None))
    subject = Subject(module, data, val_dataloaders, learn, search, Objective(monitor, mode, upper_loss))
    fits, proposer = Trainings(subject, options), Proposer(subject.space, sampler, mode)
    if files.is_url(root) and isinstance(fits.options.get("strategy"), ModelParallelStrategy):
        raise SetupError("Lightning writes a sharded checkpoint to local paths only. Pass a local `default_root_dir`.")

    with failing_on_sigterm(), ExitStack() as locks:
        identity = Identity(fits, sampler)
        identity.complete(facts := rehearse(fits, read_data=resume is not False))

        def begin() -> Progress:
            if resume is not False:
                earlier = find_earlier(root, identity, subject, proposer, budget, bool(resume), locks)
                if earlier is not None:
                    return earlier
            identity.save(folder := Folder.new(root, locks))
            return Progress(folder.path, _steering(facts, subject))

        progress = fits.ranks.on_first(begin)
        reports = fits.ranks.rank == 0
        loggers = _loggers(options.get("logger"), progress.folder) if reports else []
        loop = Loop(fits, progress, proposer, facts, budget, loggers, identity.save)
        result = loop.run(best_module(fits, progress) if progress.trainings else None, show if reports else False)
        if reports:
            log.info("%s", result)
            _finish(result, loop, loggers)
    return result


def _steering(facts: Facts, subject: Subject) -> Steering | None:
    if facts.beginning is None or facts.x is None:
        return None
    return Steering(facts.beginning, facts.x, joint=bool(subject.space))


def _with_length(options: dict[str, Any], max_steps: int | None) -> dict[str, Any]:
    if max_steps is not None:
        return {**options, "max_steps": check_count("max_steps", max_steps)}
    if options.get("max_epochs") is None:
        raise SetupError("`tune` needs `max_steps` or `max_epochs`: the length of each training.")
    return {**options, "max_epochs": check_count("max_epochs", options["max_epochs"])}


def _finish(result: Tuning, loop: Loop, loggers: list[Logger]) -> None:
    try:
        publish(result, Folder(result.folder), loggers)
        loop.progress.budget = loop.budget
        loop.save()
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
