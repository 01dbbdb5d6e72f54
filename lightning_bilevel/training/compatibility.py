"""The Trainer's options and callbacks that cannot do with a solver what they promise."""

import inspect
import warnings
from collections.abc import Sequence
from typing import Any

from lightning.pytorch import Callback, Trainer, callbacks
from lightning.pytorch.strategies import DeepSpeedStrategy, FSDPStrategy

from lightning_bilevel.errors import SetupError

_REFUSED = {
    callbacks.StochasticWeightAveraging: (
        "it steers an optimiser's learning rate, and would let the solver step while it updates BatchNorm. "
        "Use Lightning's `WeightAveraging` or `EMAWeightAveraging`."
    ),
    callbacks.LearningRateFinder: (
        "a solver has no one learning rate, so `Tuner.lr_find` has nothing to vary. The default solver sizes its own "
        "steps, and `compare(search='feasible')` finds those of the others. Make a new Trainer for the fit."
    ),
    callbacks.GradientAccumulationScheduler: (
        "a step needs several passes over one batch. Raise the batch size, and pass `micro_batches` to the module."
    ),
}
_BEFORE_THE_STEP = ("bilevel/upper_loss", "bilevel/lower_loss", "bilevel/feasibility")


def check_trainer(trainer: Trainer, module: Any, present: Sequence[Callback]) -> None:
    if isinstance(trainer.strategy, FSDPStrategy | DeepSpeedStrategy):
        raise SetupError(
            f"`strategy` got {type(trainer.strategy).__name__}, which cannot run a bilevel solver: FSDPStrategy "
            "flattens x and y into one parameter, and DeepSpeed steps its own engine. To shard y, use "
            "`ModelParallelStrategy` with `fully_shard`. Otherwise use strategy='ddp', and `micro_batches` on the "
            "module to save memory."
        )
    step = inspect.unwrap(type(module).training_step)
    if step.__module__ != "lightning_bilevel.module" and "training_step" not in step.__code__.co_names:
        raise SetupError(
            f"{type(module).__name__} overrides `training_step`, so its solver cannot run. Move that code to "
            "`lower_loss`. Or keep it an ordinary LightningModule, which `tune` and `BilevelAdapter` take as it is."
        )
    for option, asked, ours in (
        ("gradient_clip_val", bool(trainer.gradient_clip_val), "gradient_clip_val"),
        ("accumulate_grad_batches", trainer.accumulate_grad_batches != 1, "micro_batches"),
    ):
        if asked:
            raise SetupError(
                f"The Trainer's `{option}={getattr(trainer, option)}` cannot reach a bilevel solver. "
                f"Pass `{ours}` to the module instead, as in `{type(module).__name__}({ours}=...)`."
            )
    if trainer.gradient_clip_algorithm == "value":
        raise SetupError(
            "The Trainer's `gradient_clip_algorithm='value'` cannot reach a bilevel solver. The module's "
            "`gradient_clip_val` clips by norm."
        )
    for callback in present:
        for kind, reason in _REFUSED.items():
            if isinstance(callback, kind):
                raise SetupError(f"{type(callback).__name__} cannot run with a bilevel solver: {reason}")
    for name in _BEFORE_THE_STEP:
        warn_if_monitored(present, name)


def warn_of_unused_rates(present: Sequence[Callback]) -> None:
    """Call where no optimiser of the module's own takes the steps."""
    if any(isinstance(callback, callbacks.BackboneFinetuning) for callback in present):
        warnings.warn(
            "BackboneFinetuning will unfreeze the backbone, but its learning rates have no effect: the solver steps "
            "all of y alike. They act on an optimiser from `configure_optimizers`.",
            stacklevel=2,
        )


def warn_if_monitored(present: Sequence[Callback], name: str) -> None:
    """Call with the name of a figure that is measured at the start of a step."""
    if any(isinstance(saver, callbacks.ModelCheckpoint) and saver.monitor == name for saver in present):
        warnings.warn(
            f"ModelCheckpoint monitors {name}, which is measured before each step, so a checkpoint holds the weights "
            "from one step after that value. For the very weights, monitor a value from `validation_step`.",
            stacklevel=2,
        )
