"""`weigh` itself."""

import logging
import math
from collections.abc import Callable
from functools import partial
from typing import Any

from lightning.pytorch import LightningModule
from lightning.pytorch.loggers import TensorBoardLogger

from lightning_bilevel import bars, files
from lightning_bilevel.errors import DivergenceError, SetupError
from lightning_bilevel.gain import Gain, Wording, measure_gain
from lightning_bilevel.ordinary.call import new_version, root_of, with_length
from lightning_bilevel.ordinary.factory import Factory, Objective, Setting
from lightning_bilevel.ordinary.held_out import first_dry_run
from lightning_bilevel.ordinary.runner import BarCallback, Runner, Trained, TrainingError
from lightning_bilevel.ordinary.steps import NoLogger, UpperLoss
from lightning_bilevel.training.side_runs import failing_on_sigterm
from lightning_bilevel.weighing.callback import DataWeighting
from lightning_bilevel.weighing.result import Weighing, result_of, save
from lightning_bilevel.weighing.trainings import Outcome, Screened, Screening, Units, inspect, measure

log = logging.getLogger(__name__)

_SEEDS = 2
"""One more follows if they show a gain that their noise leaves in doubt."""
_WORDING = Wording("the weights", "equal ones", "Most of the noise is between seeds. Longer trainings may calm it.")


def weigh(
    module: LightningModule | Callable[[], LightningModule],
    data: Any = None,
    *,
    val_dataloaders: Any = None,
    groups: Any = None,
    max_steps: int | None = None,
    monitor: str | None = None,
    mode: str | None = None,
    upper_loss: UpperLoss = None,
    **trainer_options: Any,
) -> Weighing:
    """Learn how often to draw each training sample, or each group, and say whether that beats plain training.

    It runs a plain and a weighed `Trainer.fit` of a new module on two or three seeds. `module` itself does not change.

    Args:
        module: Any LightningModule, or a function that builds one.
        data: What `Trainer.fit` takes, with one training DataLoader.
        val_dataloaders: As for `Trainer.fit`. The validation data should be like those that the model is for.
        groups: None for a weight for each sample, "datasets" for one for each part of a `ConcatDataset` or a
            `ChainDataset`, or a key for each sample for one for each key.
        max_steps: The length of each training. `max_epochs` may stand in for it.
        monitor: The logged validation metric of the verdict. None means the validation loss.
        mode: "min" or "max". None takes it from a callback on that metric, or from its name.
        upper_loss: The loss that the weights follow, as for `tune`.
        trainer_options: For each training's Trainer. A `logger` of yours gets the first weighed training.
    """
    options = with_length("weigh", trainer_options, max_steps)
    show, logger = options.pop("enable_progress_bar", None), options.pop("logger", None)
    root = root_of(options.pop("default_root_dir", None), options.get("strategy"))
    factory = Factory(module, data, val_dataloaders, options)
    factory.objective = asked = Objective(monitor, mode, upper_loss)
    runner = Runner(factory)
    if factory.is_bilevel or any(isinstance(callback, DataWeighting) for callback in runner.callbacks):
        raise SetupError("`weigh` takes an ordinary LightningModule, and adds the `DataWeighting` callback itself.")

    with failing_on_sigterm(), bars.hidden(show is False):
        task = partial(inspect, factory, runner.callbacks)
        (factory.objective, units, leak), doubt = first_dry_run(runner, task, 1, lambda: [Screening(groups, *asked)])
        folder, doubt = runner.ranks.on_first(lambda: new_version(f"{root}/weighing")), doubt or leak
        with bars.progress(False if runner.ranks.rank else show, desc="Weighing", total=200 * _SEEDS) as bar:
            plain, weighed = [], []
            for seed in range(1 if doubt else _SEEDS + 1):
                plain.append(_train(runner, groups, units, folder, logger, bar, seed, learns=False))
                weighed.append(_train(runner, groups, units, folder, logger, bar, seed, learns=True))
                gain = _judge(factory.objective, plain, weighed, doubt)
                if seed + 1 >= _SEEDS and not (gain.helped is None and gain.amount > 0):
                    break
                bar.total = 200 * max(seed + 2, _SEEDS)
            bar.total = bar.n
        kept = (weighed if gain.helped else plain)[0].module
        found = result_of(kept, [one.result for one in weighed], units, gain, folder)
        runner.ranks.on_first(lambda: _write_files(found))
    return found


def _train(
    runner: Runner, groups: Any, units: Units, folder: str, logger: Any, bar: Any, seed: int, learns: bool
) -> Trained[Outcome]:
    """Only those of the first seed keep their modules."""
    factory, name = runner.factory, f"{'weighed' if learns else 'plain'}_{seed + 1}"
    callbacks: list[Any] = [BarCallback(bar, 100)]
    if learns or units.is_broken.any():
        callbacks.append(Screened(groups, factory.objective, units.is_broken, learns))
    if logger is None or logger is True:
        logger = TensorBoardLogger(f"{folder}/{name}", "", "", default_hp_metric=False)
    elif logger and (seed or not learns):
        logger = NoLogger()
    task, checkpoint = partial(measure, factory, learns and not seed), None if seed else f"{folder}/{name}.ckpt"
    options = {"logger": logger, "default_root_dir": f"{folder}/{name}"}
    try:
        trained = runner.train(Setting(seed=seed, blind=True), task, callbacks, checkpoint, **options)
    except TrainingError as failure:
        raise failure.error from failure.error.__cause__
    if not (learns or seed or math.isfinite(trained.score)):
        raise DivergenceError("The plain training diverged, so there is nothing to compare with. Check its rate.")
    return trained._replace(module=None) if seed else trained


def _judge(objective: Objective, plain: list[Trained[Outcome]], weighed: list[Trained[Outcome]], doubt: str) -> Gain:
    before, after = ([one.result.scores for one in trainings] for trainings in (plain, weighed))
    name = f"`{objective.monitor}`{' on the held-out rows' if len(before[0]) > 1 else ''}"
    # Two pairs would leave one degree of freedom, where the four trainings leave two.
    by_seed = [[sum(scores) / len(scores) for scores in recipe] for recipe in (before, after)]
    return measure_gain(before, after, name, objective.mode, _WORDING, by_seed if len(before) == _SEEDS else (), doubt)


def _write_files(found: Weighing) -> None:
    log.info("%s", found)
    kept, other = ("weighed", "plain") if found.helped else ("plain", "weighed")
    files.move(f"{found.folder}/{kept}_1.ckpt", found.checkpoint)
    files.remove(f"{found.folder}/{other}_1.ckpt")
    save(found)
