"""Trainers that the library makes for itself, for a refit, a tuning or a comparison."""

import copy
import logging
import signal
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.utilities.exceptions import SIGTERMException
from torch import nn

from lightning_bilevel.derivatives import heartbeat
from lightning_bilevel.errors import SetupError
from lightning_bilevel.training.history import History
from lightning_bilevel.training.loaders import own_generators
from lightning_bilevel.training.packages import is_a

Module = TypeVar("Module", bound=nn.Module)

_OF_ONE_TRAINER = {"strategy", "accelerator", "plugins"}
SILENT: dict[str, Any] = {
    "logger": False,
    "enable_checkpointing": False,
    "enable_progress_bar": False,
    "enable_model_summary": False,
}


class LossesOnly(Callback):
    """Marks a fit of which only the losses are read, so that nothing draws conclusions from it."""


class Unreported(Callback):
    """Marks a fit that gets no `ReportCallback`."""


def check_module(module: Any) -> None:
    if not hasattr(module, "lower_loss"):
        raise SetupError(
            f"`module` got {type(module).__name__}, which has no lower loss. Pass a `BilevelLightningModule`."
        )


def attached_trainer(module: LightningModule) -> Trainer | None:
    try:
        return module.trainer
    except RuntimeError:
        return None


def fresh_options(options: dict[str, Any]) -> dict[str, Any]:
    """For one of several Trainers. A strategy, an accelerator or a plugin belongs to one alone."""
    return options | copy.deepcopy({name: options[name] for name in options.keys() & _OF_ONE_TRAINER})


def untrained_copy(module: Module) -> Module:
    """The same x, with y back at its start."""
    twin: Module = History.of(module).untrained_copy(module)
    return twin


@contextmanager
def preserving_data(data: Any, validation: Any = None) -> Iterator[None]:
    """Give a DataModule back to the Trainer that it had, and loaders back with their own generators as they were."""
    owner, held = getattr(data, "trainer", None), list(vars(data).values()) if hasattr(data, "trainer") else [data]
    generators = [item for item in held if isinstance(item, torch.Generator)]
    generators += [generator for item in (*held, validation) for generator in own_generators(item)]
    states = [generator.get_state() for generator in generators]
    try:
        yield
    finally:
        for generator, state in zip(generators, states, strict=True):
            generator.set_state(state)
        if is_a(data, "LightningDataModule"):
            data.trainer = owner


@contextmanager
def patched(owner: Any, **methods: Any) -> Iterator[None]:
    """Replace some methods of one object."""
    own = {name: vars(owner)[name] for name in methods.keys() & vars(owner).keys()}
    try:
        vars(owner).update(methods)
        yield
    finally:
        for name in methods:
            vars(owner).pop(name, None)
        vars(owner).update(own)


@contextmanager
def failing_on_sigterm() -> Iterator[None]:
    """SIGTERM raises `SystemExit(143)`. A Trainer would exit with status 0 or, at its last step, not at all."""

    def leave(number: int, _: Any) -> None:
        raise SystemExit(128 + number)

    ours = threading.current_thread() is threading.main_thread() and signal.getsignal(signal.SIGTERM) == signal.SIG_DFL
    try:
        if ours:
            signal.signal(signal.SIGTERM, leave)
        yield
    except SIGTERMException:
        leave(signal.SIGTERM, None)
    finally:
        if ours:
            signal.signal(signal.SIGTERM, signal.SIG_DFL)


@contextmanager
def quiet_trainer() -> Iterator[None]:
    """Hold back the notices of a Trainer that the user did not make, and its advice on options they did not set.

    A long step still shows that it is at work.
    """
    names = ("lightning.pytorch", "lightning.fabric", "pytorch_lightning", "lightning_fabric")
    loggers = [logging.getLogger(name + part) for name in names for part in ("", ".utilities.rank_zero")]
    loggers.append(logging.getLogger("lightning_bilevel"))
    wanted = {heartbeat.log: heartbeat.log.getEffectiveLevel()} | dict.fromkeys(loggers, logging.WARNING)
    levels = {logger: logger.level for logger in wanted}
    try:
        for logger, level in wanted.items():
            logger.setLevel(level)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*(have many workers|smaller than the logging interval|LeafSpec)")
            warnings.filterwarnings("ignore", ".*(have no `val_dataloader`|have no logger configured)")
            yield
    finally:
        for logger, level in levels.items():
            logger.setLevel(level)
