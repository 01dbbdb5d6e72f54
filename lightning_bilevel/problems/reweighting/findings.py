"""Turns a fit of `SampleReweighting` into weights, suspects and three accuracies."""

import copy
import logging
import math
from functools import partial
from typing import Any

import torch
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.loggers import TensorBoardLogger
from torch import Tensor
from torch.nn import functional

from lightning_bilevel.data.noisy import NoisyLabelDataModule, Numbered
from lightning_bilevel.data.paired import BilevelDataModule
from lightning_bilevel.evaluation.refitting import refit
from lightning_bilevel.evaluation.side_runs import Rehearsal
from lightning_bilevel.problems.reweighting.predictions import predict
from lightning_bilevel.problems.reweighting.suspects import draw_suspects, write_suspects

log = logging.getLogger(__name__)

_ACCURACIES = {
    "no_cleaning": "with no cleaning",
    "trusted_only": "with the trusted set alone",
    "reweighted": "after a refit with the weights",
}


class FindingsCallback(Callback):
    """Keeps the point where the held-back samples were fitted best, and draws the conclusions from it.

    That point replaces the last one only if the last is worse by more than two standard errors, so that the
    noise of a small set does not pick an early point by luck. The module's own x and y stay as they are.
    """

    def __init__(self) -> None:
        self._best: dict[str, Any] = {}

    def state_dict(self) -> dict[str, Any]:
        return self._best

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._best = state_dict

    def on_train_batch_end(self, trainer: Trainer, pl_module: Any, outputs: Any, batch: Any, batch_idx: int) -> None:
        step = trainer.global_step
        # About eight times for each doubling of the run, so that the checks stay cheap.
        if step % max(16, 2 ** (step.bit_length() - 4)) == 0:
            losses = _held_back_losses(pl_module, trainer.datamodule)  # type: ignore[attr-defined]
            if not self._best or losses.mean() < self._best["losses"].mean().cpu():
                state = {name: tensor.to("cpu", copy=True) for name, tensor in pl_module.state_dict().items()}
                self._best = {"step": step, "losses": losses, "state": state}

    def on_train_end(self, trainer: Trainer, pl_module: Any) -> None:
        if any(isinstance(callback, Rehearsal) for callback in trainer.callbacks):  # type: ignore[attr-defined]
            return
        data: NoisyLabelDataModule = trainer.datamodule  # type: ignore[attr-defined]
        judge, lines = pl_module, []
        if self._best:
            rise = _held_back_losses(pl_module, data) - self._best["losses"].cpu()
            if len(rise) > 1 and rise.mean() > 2 * rise.std() / math.sqrt(len(rise)):
                judge = copy.deepcopy(pl_module)
                judge.load_state_dict(self._best["state"])
                lines.append(
                    f"The held-back loss was lowest at step {self._best['step']} and rose after it, so the weights "
                    "come from that step."
                )
        weights, suggested = _weigh(judge, data)
        pl_module.weights.copy_(weights)
        pl_module.suggested_labels.copy_(suggested)
        folder = trainer.log_dir or trainer.default_root_dir  # Every rank must ask.
        if trainer.is_global_zero:
            pl_module.csv_path = write_suspects(pl_module, data, folder)
            lines.append(f"{len(pl_module.suspects)} of {len(weights)} labels look wrong. See {pl_module.csv_path}")
            log.info("\n".join(lines))
            _show(trainer, pl_module, data)
        if pl_module.report_accuracies:
            _report_accuracies(trainer, pl_module, data)


def _held_back_losses(module: Any, data: NoisyLabelDataModule) -> Tensor:
    return predict(module, data.val_dataloader(), partial(functional.cross_entropy, reduction="none"))[0]


def _weigh(module: Any, data: NoisyLabelDataModule) -> tuple[Tensor, Tensor]:
    """x has the evidence of the trusted set, and the model's belief in a label that of the other samples."""

    def belief_and_choice(logits: Tensor, labels: Tensor) -> Tensor:
        return torch.cat([logits.softmax(1).gather(1, labels[:, None]), logits.argmax(1, keepdim=True)], 1)

    belief, choice = predict(module, data.lower_batches(), belief_and_choice)[0].unbind(1)
    learned = module.x.detach().cpu().sigmoid()
    product = learned * belief
    # The same mean as was learned, since a lower one would also act as a stronger weight decay.
    return (product * (learned.mean() / product.mean().clamp_min(1e-12))).clamp_max(1), choice.long()


def _show(trainer: Trainer, module: Any, data: NoisyLabelDataModule) -> None:
    for logger in trainer.loggers:
        if isinstance(logger, TensorBoardLogger) and (picture := draw_suspects(module, data)) is not None:
            logger.experiment.add_image("cleaning/most_suspect", picture, trainer.global_step, dataformats="HWC")


def _report_accuracies(trainer: Trainer, module: Any, data: NoisyLabelDataModule) -> None:
    learned = module.weights
    trusted = BilevelDataModule(data.upper, Numbered(data.upper), data.batch_size, data.seed, steps_per_epoch=100)
    noisy = BilevelDataModule(data.upper, data.lower, data.batch_size, data.seed, data.num_workers, 100)
    equal = learned.mean().repeat(max(len(learned), len(data.trusted_labels)))
    trials = {"no_cleaning": (noisy, equal), "trusted_only": (trusted, equal), "reweighted": (noisy, learned)}
    if trainer.is_global_zero:
        log.info("Refitting three times, to see whether the weights help.")
    try:
        for name, (source, module.weights) in trials.items():
            refitted = refit(module, source, max_steps=max(trainer.global_step, 1), precision=trainer.precision)
            choice, labels = predict(refitted, data.val_dataloader(), lambda logits, _: logits.argmax(1))
            module.accuracies[name] = float((choice == labels).double().mean())
    finally:
        module.weights = learned
    if trainer.is_global_zero:
        found = module.accuracies
        error = math.sqrt(max(share * (1 - share) for share in found.values()) / len(labels))
        rows = "".join(f"\n  {found[name]:6.1%}  {words}" for name, words in _ACCURACIES.items())
        log.info(
            "Accuracy on %d held-back trusted samples (standard error %.1f points):%s", len(labels), 100 * error, rows
        )
        for logger in trainer.loggers:
            logger.log_metrics({f"cleaning/{name}": share for name, share in found.items()}, trainer.global_step)
