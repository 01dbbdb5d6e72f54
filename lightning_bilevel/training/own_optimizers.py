"""What a module's own `configure_optimizers` returns, and the steps of its schedulers."""

import warnings
from collections.abc import Iterator, Mapping
from contextlib import nullcontext
from dataclasses import fields
from typing import Any

from lightning.pytorch import LightningModule
from lightning.pytorch.utilities.types import LRSchedulerConfig
from torch.optim import Optimizer
from torch.optim.lr_scheduler import ReduceLROnPlateau

from lightning_bilevel.errors import SetupError, check_choice, listing, quoted
from lightning_bilevel.training.optimizer import run_of
from lightning_bilevel.training.side_runs import LossesOnly, Unreported


def parse(returned: Any) -> tuple[list[Optimizer], list[LRSchedulerConfig]]:
    """From any form that Lightning takes. Its own reader is private, and drops `monitor` under manual optimisation."""
    found = list(_flattened(returned))
    optimizers = [item for item in found if not isinstance(item, LRSchedulerConfig)]
    configs = [item for item in found if isinstance(item, LRSchedulerConfig)]
    for config in configs:
        check_choice("interval", config.interval, ("step", "epoch"))
        if config.reduce_on_plateau and config.monitor is None:
            raise SetupError(
                "`configure_optimizers` returned a ReduceLROnPlateau without the name to watch. Return "
                '{"optimizer": ..., "lr_scheduler": {"scheduler": ..., "monitor": "val_loss"}}.'
            )
        if config.scheduler.optimizer not in optimizers:
            raise SetupError("`configure_optimizers` returned a scheduler without its optimiser. Return both.")
    return optimizers, configs


def _flattened(item: Any, monitor: str | None = None) -> Iterator[Any]:
    if isinstance(item, list | tuple):
        for inner in item:
            yield from _flattened(inner)
    elif isinstance(item, Mapping) and "optimizer" in item:
        yield from _flattened(item["optimizer"])
        yield from _flattened(item.get("lr_scheduler"), item.get("monitor"))
    elif isinstance(item, Mapping) and "scheduler" in item:
        given = {field.name: item[field.name] for field in fields(LRSchedulerConfig) if field.name in item}
        on_plateau = isinstance(item["scheduler"], ReduceLROnPlateau)
        yield LRSchedulerConfig(**{"reduce_on_plateau": on_plateau, "monitor": monitor, **given})
    elif hasattr(item, "param_groups"):
        yield item
    elif hasattr(item, "optimizer"):
        yield from _flattened({"scheduler": item}, monitor)
    elif item is not None:
        raise SetupError(
            f"`configure_optimizers` returned {quoted(item)}. Return optimisers and schedulers, as in any "
            "LightningModule, or None for the solver's own steps."
        )


class Schedulers:
    """Steps a module's schedulers when the Trainer would under automatic optimisation.

    Attributes:
        epoch_is_due: Whether an epoch has had its last batch, but not yet its step of `ReduceLROnPlateau`. It is not
            saved, since a Trainer that resumes there does not validate again.
    """

    def __init__(self) -> None:
        self.configs: list[LRSchedulerConfig] = []
        self.epoch_is_due = False

    def after_step(self, module: LightningModule, batch_idx: int) -> None:
        if not self.configs:
            return
        trainer = module.trainer
        self.epoch_is_due = trainer.is_last_batch or batch_idx + 1 == trainer.num_training_batches
        for config in self.configs:
            if config.interval == "step":
                _step(module, config, batch_idx + 1)
            elif self.epoch_is_due and not config.reduce_on_plateau:
                _step(module, config, trainer.current_epoch + 1)

    def after_epoch(self, module: LightningModule) -> None:
        """Call once every metric is logged."""
        is_due, self.epoch_is_due = self.epoch_is_due, False
        for config in self.configs:
            if is_due and config.interval == "epoch" and config.reduce_on_plateau:
                _step(module, config, module.current_epoch + 1)


def _step(module: LightningModule, config: LRSchedulerConfig, count: int) -> None:
    trainer, metric = module.trainer, None
    if count % config.frequency:
        return
    if config.reduce_on_plateau:
        if (metric := trainer.callback_metrics.get(config.monitor or "")) is None:
            _report_missing(trainer, config)
            return
        metric = trainer.strategy.reduce(metric.to(module.device, copy=True))  # All ranks must keep one rate.
    # Torch warns at a scheduler's first step if its optimiser has taken none, as x's has not in a refit.
    with nullcontext() if getattr(config.scheduler, "last_epoch", 1) else warnings.catch_warnings(action="ignore"):
        module.lr_scheduler_step(config.scheduler, metric)


def _report_missing(trainer: Any, config: LRSchedulerConfig) -> None:
    """It is no error in a refit, which may lack the validation loader, or if a wrapped module's hook logs it."""
    logged = listing(trainer.callback_metrics)
    missing = f"ReduceLROnPlateau watches {quoted(config.monitor)}, but the fit has logged only {logged}."
    is_side_run = any(isinstance(callback, LossesOnly | Unreported) for callback in trainer.callbacks)
    if config.strict and not (is_side_run or run_of(trainer).problem.is_adapted):
        raise SetupError(f"{missing} Log it, or correct `monitor`.")
    warnings.warn(f"{missing} The rate stays as it is.", stacklevel=2)
