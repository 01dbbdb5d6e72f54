"""`tune` itself."""

import math
import time
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

from lightning.pytorch import LightningModule

from lightning_bilevel.errors import SetupError, check_choice, check_count, check_number, quoted
from lightning_bilevel.ordinary.call import root_of, with_length
from lightning_bilevel.ordinary.factory import Objective
from lightning_bilevel.ordinary.steps import UpperLoss
from lightning_bilevel.ordinary.values import Learn
from lightning_bilevel.training.side_runs import failing_on_sigterm
from lightning_bilevel.tuning.result import Tuning

if TYPE_CHECKING:
    from optuna.distributions import BaseDistribution
    from optuna.pruners import BasePruner
    from optuna.samplers import BaseSampler
    from optuna.storages import BaseStorage


def tune(
    module: LightningModule | Callable[..., LightningModule],
    data: Any = None,
    *,
    max_steps: int | None = None,
    trainings: int = 8,
    learn: Learn = (),
    search: "Mapping[str, BaseDistribution] | None" = None,
    monitor: str | None = None,
    mode: str | None = None,
    upper_loss: UpperLoss = None,
    sampler: "BaseSampler | None" = None,
    pruner: "BasePruner | None" = None,
    storage: "str | BaseStorage | None" = None,
    study_name: str | None = None,
    timeout: float | None = None,
    val_dataloaders: Any = None,
    resume: bool | None = False,
    **trainer_options: Any,
) -> Tuning:
    """Tune hyperparameters over a few whole trainings: some by hypergradients, and others by Optuna's search.

    Each training is an ordinary `Trainer.fit` of a new module, on the same random numbers. The first has your own
    values. A hypergradient at the end of each moves the learned values. With neither `learn` nor `search`, the rate,
    the weight decay and dropout are searched around your own. `module` itself does not change.

    Args:
        module: Any LightningModule, or a function that builds one from the searched values. A
            `BilevelLightningModule` learns its x, and trains with the lower optimiser of its solver.
        data: What `Trainer.fit` takes, or a function that builds it.
        max_steps: The length of each training. Make it that of the training that the values are for. `max_epochs` may
            stand in for it.
        trainings: The most trainings in the study. From 6, about a quarter check the result on new seeds.
        learn: Names of parameters, buffers or numbers that the training loss has a gradient for. A dict gives each
            name `(low, high)` or None.
        search: An Optuna distribution for each name: an argument of the module's constructor, "data.batch_size",
            "trainer.gradient_clip_val", "optimizer.lr", "optimizer.weight_decay", "dropout" or "lower_optimizer.lr".
        monitor: The logged validation metric that picks the best training. None means the validation loss.
        mode: "min" or "max". None takes it from a callback on that metric, or from its name.
        upper_loss: The loss that the hypergradient follows, as for `BilevelAdapter`.
        sampler: One of Optuna's. None means `GPSampler`.
        pruner: One of Optuna's, which gets the metric of each validation. None prunes nothing.
        storage: A database URL or one of Optuna's storages. None means a file in the tuning's folder.
        study_name: Calls that name one study are its workers.
        timeout: The seconds after which this call starts no further training.
        val_dataloaders: As for `Trainer.fit`.
        resume: Whether to continue the latest tuning under `default_root_dir`.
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
    # These import Optuna, which is slow.
    from lightning_bilevel.tuning.job import prepare
    from lightning_bilevel.tuning.saving import Logs, save
    from lightning_bilevel.tuning.study import SharedStudy, quiet_optuna
    from lightning_bilevel.tuning.worker import Worker

    deadline = math.inf if timeout is None else time.monotonic() + check_number("timeout", timeout, at_least=0)
    budget, options = check_count("trainings", trainings), with_length("tune", trainer_options, max_steps)
    show, logger = options.pop("enable_progress_bar", None), options.pop("logger", None)
    root = root_of(options.pop("default_root_dir", None), options.get("strategy"))
    check_choice("resume", resume, (None, False, True))
    _check_instance("sampler", sampler, "sample_independent", "optuna.samplers.TPESampler()")
    _check_instance("pruner", pruner, "prune", "optuna.pruners.MedianPruner()")

    with failing_on_sigterm(), quiet_optuna():
        study = SharedStudy(root, storage, study_name, bool(resume), pruner)
        job = prepare(module, data, val_dataloaders, options, learn, search, Objective(monitor, mode, upper_loss))
        if pruner is not None and job.factory.objective.monitor is None:
            raise SetupError("`pruner` needs `monitor`, a metric that validation logs during a training.")
        ranks = job.runner.ranks
        logs = Logs(logger, ranks.on_first(lambda: study.open(job)))
        if job.factory.holds_out and not ranks.on_first(study.holds_out):
            job.factory.holds_out, job.doubt = False, "This search has seen every validation row. Start a new one."
        result = Worker(job, study, logs, sampler, budget, deadline).run(False if ranks.rank else show)
        ranks.on_first(lambda: save(result, logs))
    return result


def _check_instance(name: str, given: Any, method: str, example: str) -> None:
    if given is not None and (isinstance(given, type) or not hasattr(given, method)):
        raise SetupError(f"`{name}` got {quoted(given)}. Pass an instance, such as `{example}`.")
