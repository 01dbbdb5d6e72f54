"""The fits of a tuning: ordinary ones, each of a new module."""

import copy
import gc
import tempfile
from collections.abc import Callable
from typing import Any, TypeVar

import torch
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.callbacks import Checkpoint, ProgressBar
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.loggers.logger import DummyLogger
from torch.nn.parameter import is_lazy

from lightning_bilevel.callbacks import ReportCallback
from lightning_bilevel.derivatives import randomness
from lightning_bilevel.derivatives.distributed.ranks import Ranks
from lightning_bilevel.errors import BadStart, DivergenceError
from lightning_bilevel.solvers.lower_half import lower_half
from lightning_bilevel.training.callback_lists import callback_list
from lightning_bilevel.training.device_config import DeviceConfig
from lightning_bilevel.training.history import History, device_config_of
from lightning_bilevel.training.lower_data import HoldingUpper, holding_upper
from lightning_bilevel.training.side_runs import SILENT, fresh_options, lent, quiet_trainer
from lightning_bilevel.tuning.subject import Setting, Subject
from lightning_bilevel.tuning.visits import Closing, Opening, Visit

T = TypeVar("T")

_VALIDATING = {"val_check_interval", "check_val_every_n_epoch", "num_sanity_val_steps"}
_DIVERGED = (DivergenceError, BadStart)
_HEAVY = 250_000
"""From this many weights, what a Trainer leaves behind is worth a pass of the garbage collector."""


class Failed(Exception):
    """A training raised before its end. Its cause is what it raised."""

    @property
    def diverged(self) -> bool:
        cause = self.__cause__
        if isinstance(cause, torch.multiprocessing.ProcessRaisedException):
            return any(f"{kind.__module__}.{kind.__name__}: " in str(cause) for kind in _DIVERGED)
        return isinstance(cause, _DIVERGED)


class Trainings:
    """Each fit trains a new module from the same start, on the same random numbers.

    Attributes:
        ranks: The processes that run this call. They are known after the first fit. Spawned ones are not among them.
        validates: Whether the trainings run the validation loop.
    """

    def __init__(self, subject: Subject, options: dict[str, Any]) -> None:
        self.subject, self.ranks, options = subject, Ranks(), dict(options)
        given = callback_list(options.pop("callbacks", None))
        self.callbacks = [callback for callback in given if not isinstance(callback, ProgressBar)]
        self._states = [copy.deepcopy(callback.state_dict()) for callback in self.callbacks]
        self._logger = True if (logger := options.pop("logger", None)) is None else logger
        place = device_config_of(subject.start) if subject.is_bilevel else DeviceConfig.of(subject.start, None)
        self.options = {**place.open_options(options), **options}
        asked = self.callbacks or self.options.keys() & _VALIDATING or subject.objective.monitor
        self.validates = bool(asked or not subject.is_bilevel) and self.options.get("limit_val_batches") != 0

    def rehearse(
        self, setting: Setting, task: Callable[[Visit], T], steps: int = 0, watched: bool = False
    ) -> tuple[Any, T]:
        """A fit of no step, or of one and two validation batches. Only if `watched` do the user's callbacks see it."""
        options = {**self.options, **SILENT, "min_steps": None, "min_epochs": None, "profiler": None}
        options |= {"num_sanity_val_steps": 0, "limit_val_batches": 2 * steps * self.validates}
        options |= {"logger": DummyLogger()} if steps or not self.subject.is_bilevel else {}
        callbacks = [callback for callback in self._fresh_callbacks() if watched and not _is_lightning_s(callback)]
        try:
            return self._fit(Opening(self.subject, setting, steps), task, callbacks, options)
        except Failed as failure:
            cause = failure.__cause__
        raise cause or AssertionError

    def train(
        self, setting: Setting, task: Callable[[Visit], T], logs: str | None = None, *watchers: Callback
    ) -> tuple[Any, T]:
        """The trained module and what `task` made of it. It raises `Failed` for an error before the task."""
        callbacks = self._fresh_callbacks()
        options = {
            **SILENT,
            "enable_checkpointing": any(isinstance(callback, Checkpoint) for callback in callbacks),
            "num_sanity_val_steps": 0,
            **({} if self.validates else {"limit_val_batches": 0}),
            **self.options,
            "logger": self._logger,
        }
        if logs is not None:
            options["default_root_dir"] = logs
            if self._logger is True:
                options["logger"] = TensorBoardLogger(logs, "", "", default_hp_metric=False)
        return self._fit(Opening(self.subject, setting, None), task, [*callbacks, *watchers], options)

    def _fit(
        self, opening: Opening, task: Callable[[Visit], T], callbacks: list[Callback], options: dict[str, Any]
    ) -> tuple[Any, T]:
        subject, twin, closing = self.subject, None, None
        options = fresh_options(options)
        with tempfile.TemporaryDirectory() as folder, quiet_trainer(), randomness.seeded(0):
            try:
                twin, data = subject.module(opening.setting), subject.datamodule(opening.setting)
                closing = Closing(opening, task, twin.solver if subject.is_bilevel else None, folder)
                borrowed = lent(data, subject.validation)
                if subject.is_bilevel:
                    data, callbacks = _train_y_alone(twin, data, callbacks)
                trainer = Trainer(callbacks=[opening, *callbacks, closing], **{"default_root_dir": folder, **options})
                with borrowed:
                    trainer.fit(twin, data, subject.validation)
                self.ranks = Ranks.of_all() if trainer.world_size > 1 and closing.results else Ranks()
                return self._kept(twin, closing.solver, trainer), closing.collect()
            except Exception as error:
                # One process cannot know whether the others raised too, and would wait for them in the next fit.
                alone = self.ranks.size > 1 and closing is not None and not subject.is_bilevel
                if alone or isinstance(error, InterruptedError) or (closing and closing.reached.exists()):
                    raise
                raise Failed from error
            finally:
                heavy = twin is not None and sum(w.numel() for w in twin.parameters() if not is_lazy(w)) >= _HEAVY
                twin = trainer = closing = opening.loaders = opening.start = None  # type: ignore[assignment]
                for callback in (opening, *callbacks):  # The Trainer has lent each one these methods of the module.
                    for name in ("log", "log_dict"):
                        vars(callback).pop(name, None)
                if heavy:
                    gc.collect()

    def _kept(self, twin: Any, solver: Any, trainer: Trainer) -> Any:
        """A copy holds neither the Trainer nor the solver's state."""
        kept = copy.copy(twin).to(self.subject.start.device)
        kept.zero_grad()
        self.subject.thaw(kept)
        if solver is not None:
            kept.solver, History.of(kept).steps = solver, History.of(twin).steps or max(trainer.max_steps, 0)
        return kept

    def _fresh_callbacks(self) -> list[Callback]:
        """Lightning's own callbacks keep more than their `state_dict`. The user's must be the ones that they hold."""
        for callback, state in zip(self.callbacks, self._states, strict=True):
            if state and not _is_lightning_s(callback):
                callback.load_state_dict(copy.deepcopy(state))
        return [copy.deepcopy(callback) if _is_lightning_s(callback) else callback for callback in self.callbacks]


def _is_lightning_s(callback: Callback) -> bool:
    return type(callback).__module__.startswith("lightning.") or isinstance(callback, Checkpoint)


def _train_y_alone(module: Any, data: Any, callbacks: list[Callback]) -> tuple[Any, list[Callback]]:
    monitored = any(getattr(callback, "monitor", None) == "bilevel/upper_loss" for callback in callbacks)
    module.solver = lower_half(module.solver, measure_upper=monitored)
    if not any(isinstance(callback, ReportCallback) for callback in callbacks):
        callbacks = [*callbacks, ReportCallback(enabled=False)]
    return (data, callbacks) if monitored else (holding_upper(data), [HoldingUpper(), *callbacks])
