"""The one way to call a user's losses, inside a Trainer's step or outside it, so that they compute as in the fit."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

import torch
from lightning.pytorch import LightningModule
from lightning.pytorch.plugins import Precision as PrecisionPlugin

from lightning_bilevel.derivatives import Oracle, Problem
from lightning_bilevel.derivatives.batches import Part
from lightning_bilevel.derivatives.blocks import Level
from lightning_bilevel.derivatives.heartbeat import Heartbeat
from lightning_bilevel.derivatives.passes import Precision
from lightning_bilevel.derivatives.torch_compat.kernels import true_float32
from lightning_bilevel.training.packages import package_of

_HOOKS = ("on_before_batch_transfer", "transfer_batch_to_device", "on_after_batch_transfer")


@contextmanager
def solver_precision(plugin: PrecisionPlugin, device: torch.device) -> Iterator[Precision]:
    """Inside the plugin's context, take its autocast and its loss scale for the losses alone.

    In a solver's own arithmetic, autocast would round dot products.
    """
    autocast = torch.get_autocast_dtype(device.type) if torch.is_autocast_enabled(device.type) else None
    scaler = getattr(plugin, "scaler", None)
    scale = None if scaler is None else scaler.scale(torch.ones((), dtype=torch.float32, device=device))
    with torch.autocast(device.type, enabled=False) if autocast else nullcontext():
        yield Precision(autocast, scale)


@contextmanager
def side_oracle(
    problem: Problem,
    parts: dict[Level, list[Part]],
    plugin: PrecisionPlugin,
    clock: int = 0,
    heartbeat: Heartbeat | None = None,
) -> Iterator[Oracle]:
    """An oracle for measurements outside a step. It logs nothing, and leaves the module as it was.

    Its passes have the plugin's whole context and loss scale, but no TF32, whose rounding is above any tolerance.
    """
    device = problem.y.device
    with (
        torch.inference_mode(False),
        torch.autocast(device.type, enabled=False),  # The caller's own.
        plugin.train_step_context(),
        solver_precision(plugin, device) as precision,
        true_float32(),
    ):
        precision = precision._replace(retries=precision.loss_scale is not None)
        oracle = Oracle(problem, parts, clock=clock, precision=precision, heartbeat=heartbeat)
        with oracle.session(observe=False):
            yield oracle


class BatchTransfer:
    """What a Trainer does to a batch before a step: the plugin's conversion, the user's hooks and the move.

    Attributes:
        has_hooks: Whether the DataModule or the module overrides one. A fit gives them both levels' batches at once.
    """

    def __init__(self, module: LightningModule, datamodule: Any, plugin: PrecisionPlugin, device: torch.device) -> None:
        owners = [next((o for o in (datamodule, module) if o is not None and overrides(o, h)), None) for h in _HOOKS]
        self.has_hooks = any(owner is not None for owner in owners)
        self._owners = [module if owner is None else owner for owner in owners]
        self._module, self._plugin, self._device = module, plugin, device

    def __call__(self, batch: Any, validating: bool = False, index: int = 0) -> Any:
        (before, move, after), stage = self._owners, "validating" if validating else "training"
        with in_stage(self._module.trainer, stage) if self.has_hooks else nullcontext():
            batch = before.on_before_batch_transfer(self._plugin.convert_input(batch), index)
            return after.on_after_batch_transfer(move.transfer_batch_to_device(batch, self._device, index), index)


@contextmanager
def in_stage(trainer: Any, name: str) -> Iterator[None]:
    """A hook may ask `trainer.training` whether to augment."""
    stage = trainer.state.stage
    try:
        setattr(trainer, name, True)
        yield
    finally:
        trainer.state.stage = stage


def overrides(owner: Any, hook: str) -> bool:
    """Whether a module or a DataModule has a hook of its own."""
    package = package_of(owner)
    base = package.LightningDataModule if isinstance(owner, package.LightningDataModule) else package.LightningModule
    return getattr(getattr(owner, hook), "__func__", None) is not getattr(base, hook)
