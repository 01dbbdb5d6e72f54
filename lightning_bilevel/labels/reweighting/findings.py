"""Ends a fit of `SampleReweighting` with weights, suspects and accuracies."""

import logging
import math
from functools import partial
from typing import Any

import torch
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.loggers import TensorBoardLogger
from torch import Tensor
from torch.nn import functional

from lightning_bilevel.callbacks.final_checkpoint import save_last
from lightning_bilevel.derivatives.distributed.ranks import Ranks
from lightning_bilevel.derivatives.distributed.sharding import sharded_layers
from lightning_bilevel.errors import SetupError, harmless
from lightning_bilevel.labels.noisy import NoisyLabelDataModule
from lightning_bilevel.labels.reweighting import accuracies
from lightning_bilevel.labels.reweighting.cross_fitting import NARROW, CrossFit, Rows, standardised
from lightning_bilevel.labels.reweighting.features import FeatureLayers
from lightning_bilevel.labels.reweighting.noise import Verdicts
from lightning_bilevel.labels.reweighting.predictions import predict
from lightning_bilevel.labels.reweighting.saved_findings import add_to_checkpoints
from lightning_bilevel.labels.reweighting.suspects import draw_suspects, write_suspects
from lightning_bilevel.training.copying import copy_module
from lightning_bilevel.training.side_runs import LossesOnly

log = logging.getLogger(__name__)


class FindingsCallback(Callback):
    """Judges the labels on the classifier's features when the fit ends.

    Features that the fit has learned come from the point where the held-back samples were fitted best. That point
    replaces the last one only if the last is worse by more than two standard errors, so that the noise of a small
    set does not pick an early point by luck. The module's own x and y stay as they are.
    """

    def __init__(self) -> None:
        self._best: dict[str, Any] = {}
        self._layers = FeatureLayers([], fixed=False, deep=False)

    def state_dict(self) -> dict[str, Any]:
        return self._best

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._best = state_dict

    def on_train_start(self, trainer: Trainer, pl_module: Any) -> None:
        if sharded_layers(pl_module):
            raise SetupError(
                "SampleReweighting judges the labels in one process, and so cannot have a sharded model. Use "
                "strategy='ddp', or pass the model's features to a small head."
            )
        self._layers = FeatureLayers.of(pl_module, trainer.datamodule.lower.batch(slice(0, 2)))  # type: ignore[attr-defined]

    def on_train_batch_end(self, trainer: Trainer, pl_module: Any, outputs: Any, batch: Any, batch_idx: int) -> None:
        step = trainer.global_step
        # About eight times for each doubling of the run, so that the checks stay cheap.
        if not self._layers.fixed and step % max(16, 2 ** (step.bit_length() - 4)) == 0:
            losses = _held_back_losses(pl_module, trainer.datamodule)  # type: ignore[attr-defined]
            if not self._best or losses.mean() < self._best["losses"].mean().cpu():
                state = {name: tensor.to("cpu", copy=True) for name, tensor in pl_module.state_dict().items()}
                self._best = {"step": step, "losses": losses, "state": state}

    def on_train_end(self, trainer: Trainer, pl_module: Any) -> None:
        if any(isinstance(callback, LossesOnly) for callback in trainer.callbacks):  # type: ignore[attr-defined]
            return
        data: NoisyLabelDataModule = trainer.datamodule  # type: ignore[attr-defined]
        save_last(trainer)
        ranks = Ranks.of(trainer)
        found: Any = ranks.gather(lambda: self._judge(pl_module, data) if trainer.is_global_zero else None)[0]
        pl_module.weights.copy_(found.weights)
        pl_module.suggested_labels.copy_(found.suggested_labels)
        pl_module.threshold.fill_(found.threshold)
        folder = trainer.log_dir or trainer.default_root_dir  # Every rank must ask.
        try:
            if trainer.is_global_zero:
                with harmless("The suspects are in the module, but could not be written"):
                    pl_module.csv_path = write_suspects(pl_module, data, folder)
                    log.info("%s See %s", found, pl_module.csv_path)
                    _show(trainer, pl_module, data)
            if pl_module.report_accuracies:
                with harmless("The accuracies could not be measured"):
                    _report_accuracies(trainer, pl_module, data)
        finally:
            if trainer.is_global_zero:
                add_to_checkpoints(trainer, pl_module)
        trainer.strategy.barrier()

    def _judge(self, module: Any, data: NoisyLabelDataModule) -> Verdicts:
        module, layers = self._at_its_best(module, data), self._layers
        features, labels = layers.read(module, data.lower_batches()), data.train_labels()
        if data.trusted is not None:
            features = torch.cat([features, layers.read(module, data.upper_batches())])
        trusted = torch.arange(len(features)) >= len(labels)
        nonlinear = layers.deep or (layers.fixed and features.shape[1] <= NARROW)
        labels = torch.cat([labels, data.trusted_labels])
        return CrossFit(Rows.of(standardised(features), labels, trusted), nonlinear, data.seed).verdicts()

    def _at_its_best(self, module: Any, data: NoisyLabelDataModule) -> Any:
        if self._best and not self._layers.fixed:
            rise = _held_back_losses(module, data) - self._best["losses"].cpu()
            if len(rise) > 1 and rise.mean() > 2 * rise.std() / math.sqrt(len(rise)):
                module = copy_module(module)
                module.load_state_dict(self._best["state"])
                log.info(
                    "The held-back loss was lowest at step %d and rose after it, so the features come from that step.",
                    self._best["step"],
                )
        return module


def _held_back_losses(module: Any, data: NoisyLabelDataModule) -> Tensor:
    return predict(module, data.val_dataloader(), partial(functional.cross_entropy, reduction="none"))[0]


def _show(trainer: Trainer, module: Any, data: NoisyLabelDataModule) -> None:
    for logger in trainer.loggers:
        if isinstance(logger, TensorBoardLogger) and (picture := draw_suspects(module, data)) is not None:
            logger.experiment.add_image("cleaning/most_suspect", picture, trainer.global_step, dataformats="HWC")


def _report_accuracies(trainer: Trainer, module: Any, data: NoisyLabelDataModule) -> None:
    if trainer.is_global_zero:
        log.info("Refitting, to see whether the weights help.")
    hits = accuracies.refit_hits(module, data, max(trainer.global_step, 1), trainer.precision)
    module.accuracies = found = {name: float(column.double().mean()) for name, column in hits.items()}
    if trainer.is_global_zero:
        log.info("%s", accuracies.judge(hits, data.trusted is not None))
        for logger in trainer.loggers:
            logger.log_metrics({f"cleaning/{name}": fraction for name, fraction in found.items()}, trainer.global_step)
