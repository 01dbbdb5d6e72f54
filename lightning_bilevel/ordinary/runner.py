"""One plain training of a user's module: an ordinary `Trainer.fit` of a new module, from a seed."""

import copy
import gc
import tempfile
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from functools import partial
from typing import Any, Generic, NamedTuple, TypeVar

import torch
from lightning.pytorch import Callback, Trainer
from torch.nn.parameter import is_lazy

from lightning_bilevel.callbacks import ReportCallback
from lightning_bilevel.derivatives import randomness
from lightning_bilevel.derivatives.distributed.ranks import Ranks
from lightning_bilevel.errors import BadStart, DivergenceError
from lightning_bilevel.ordinary.data import DataHooks
from lightning_bilevel.ordinary.factory import Factory, Setting
from lightning_bilevel.ordinary.overrides import Overrides, RateSetByHand
from lightning_bilevel.ordinary.steps import RETURNED_LOSS, LogReturned, NoLogger, validate_by_training_step
from lightning_bilevel.ordinary.supervisor import Fit, Supervisor, planned_steps
from lightning_bilevel.solvers.lower_half import lower_half
from lightning_bilevel.training.callback_lists import callback_list
from lightning_bilevel.training.device_config import DeviceConfig
from lightning_bilevel.training.history import device_config_of
from lightning_bilevel.training.loss_context import overrides
from lightning_bilevel.training.packages import PACKAGES, for_trainer_of, is_a, package_of
from lightning_bilevel.training.side_runs import SILENT, fresh_options, preserving_data, quiet_trainer

T = TypeVar("T")

DIVERGED = (DivergenceError, BadStart)
_VALIDATING = {"val_check_interval", "check_val_every_n_epoch", "num_sanity_val_steps"}
_HEAVY = 250_000
"""From this many weights, what a Trainer leaves behind is worth a pass of the garbage collector."""


class Trained(NamedTuple, Generic[T]):
    """`score` is the monitored metric of `module`, or NaN. `result` is what the task returned."""

    module: Any
    score: float
    result: T


class TrainingError(Exception):
    """A training raised `error` before its end."""

    def __init__(self, error: Exception) -> None:
        super().__init__(f"{type(error).__name__}: {str(error).strip()[-300:]}")
        self.error = error

    def was(self, *kinds: type[Exception]) -> bool:
        """Of a spawned process's error, torch keeps only the traceback."""
        if isinstance(self.error, torch.multiprocessing.ProcessRaisedException):
            last = [line.partition(":")[0] for line in str(self.error).splitlines()]
            return any(f"{kind.__module__}.{kind.__name__}" in last for kind in kinds)
        return isinstance(self.error, kinds)


class BarCallback(Callback):
    """Moves a bar by `length` in the course of a training. In a spawned process it has none."""

    def __init__(self, bar: Any, length: int) -> None:
        self.bar, self.start, self.length = bar, bar.n, length

    def on_train_start(self, trainer: Trainer, *_: Any) -> None:
        self.steps = planned_steps(trainer)

    def on_train_batch_end(self, trainer: Trainer, *_: Any) -> None:
        if self.bar is not None:
            self.bar.update(self.start + round(self.length * min(trainer.global_step / self.steps, 1)) - self.bar.n)

    def __getstate__(self) -> dict[str, Any]:
        return {"bar": None}


class Runner:
    """Each training starts from the same weights and callbacks, and on the random numbers of its seed.

    Attributes:
        ranks: The processes that run this call. They are known after the first fit. Spawned ones are not among them.
    """

    def __init__(self, factory: Factory) -> None:
        self.factory, self.ranks, options = factory, Ranks(), dict(factory.options)
        self.callbacks = [one for one in callback_list(options.pop("callbacks", None)) if not is_a(one, "ProgressBar")]
        self._states = [copy.deepcopy(callback.state_dict()) for callback in self.callbacks]
        place = device_config_of(factory.start) if factory.is_bilevel else DeviceConfig.of(factory.start, None)
        self._options = place.open_options(options) | options
        self._shows_rates = True

    @property
    def validates(self) -> bool:
        """Whether the trainings run the validation loop."""
        asked = self.callbacks or self._options.keys() & _VALIDATING or self.factory.objective.monitor
        return bool(asked or not self.factory.is_bilevel) and self._options.get("limit_val_batches") != 0

    def train(
        self,
        setting: Setting,
        task: Callable[[Fit], T],
        callbacks: Sequence[Callback] = (),
        checkpoint: str | None = None,
        **options: Any,
    ) -> Trained[T]:
        """`task` runs on the weights that count, and `checkpoint` gets them. An earlier error is a `TrainingError`."""
        usual = SILENT | {"enable_checkpointing": any(is_a(one, "Checkpoint") for one in self.callbacks)}
        usual |= {"num_sanity_val_steps": 0} | ({} if self.validates else {"limit_val_batches": 0})
        options = usual | self._options | self.factory.values("trainer", setting) | options
        while True:
            supervisor = Supervisor(self.factory, setting, task, None, checkpoint)
            try:
                return self._fit(supervisor, self._fresh_callbacks(), callbacks, options)
            except TrainingError as failure:
                if not (failure.was(RateSetByHand) and self._shows_rates):
                    raise
                self._shows_rates = False

    def dry_run(
        self,
        setting: Setting,
        task: Callable[[Fit], T],
        steps: int = 0,
        watched: bool = False,
        extra: Sequence[Callback] = (),
    ) -> Trained[T]:
        """A fit of no step, or of one and two validation batches. Only if `watched` do the user's callbacks see it."""
        options = self._options | self.factory.values("trainer", setting) | SILENT
        options |= {"min_steps": None, "min_epochs": None, "profiler": None, "num_sanity_val_steps": 0}
        options["limit_val_batches"] = 2 * steps if self.validates else 0
        callbacks = [callback for callback in self._fresh_callbacks() if watched and not _is_lightning_s(callback)]
        options |= {"logger": NoLogger()} if steps or not self.factory.is_bilevel else {}
        try:
            return self._fit(Supervisor(self.factory, setting, task, steps, None), callbacks, extra, options)
        except TrainingError as failure:
            error = failure.error
        raise error

    def _fit(
        self, supervisor: Supervisor[T], callbacks: list[Callback], extra: Sequence[Callback], options: dict[str, Any]
    ) -> Trained[T]:
        factory, setting, module = self.factory, supervisor.setting, None
        supervisor.overrides = Overrides(factory.values("override", setting), self._shows_rates)
        first: list[Callback] = [
            for_trainer_of(factory.start, callback) for callback in (supervisor, supervisor.overrides)
        ]
        last = [for_trainer_of(factory.start, callback) for callback in extra]
        with (
            tempfile.TemporaryDirectory() as supervisor.folder,
            quiet_trainer(),
            randomness.seeded(0),
            ExitStack() as stack,
        ):
            try:
                module, data = factory.module(setting), factory.datamodule(setting)
                solver = getattr(module, "solver", None)
                stack.enter_context(preserving_data(data, factory.validation))
                holds_upper = factory.is_bilevel and not _train_y_alone(module, callbacks)
                if factory.is_bilevel:
                    supervisor.solver = solver
                elif not factory.learned and factory.objective.monitor in (None, RETURNED_LOSS):
                    callbacks = [*callbacks, for_trainer_of(module, LogReturned())]
                    if module.automatic_optimization and not overrides(module, "validation_step"):
                        module.validation_step = partial(validate_by_training_step, module)
                options = {"default_root_dir": supervisor.folder} | fresh_options(options)
                hooks = DataHooks(factory, setting, data, holds_upper)
                first.append(for_trainer_of(module, hooks))
                if factory.holds_out and hooks.limit and options["limit_val_batches"] is hooks.limit:
                    options["limit_val_batches"] = 1.0  # The hooks apply it.
                supervisor.user_callbacks = [callback for callback in callbacks if not _is_lightning_s(callback)]
                trainer = package_of(module).Trainer(callbacks=[*first, *callbacks, *last], **options)
                trainer.fit(module, hooks.data, hooks.validation)
                self.ranks = Ranks.of_all() if trainer.world_size > 1 and supervisor.ended else Ranks()
                result, score = supervisor.collect()
                if factory.is_bilevel:
                    module.solver = solver
                return Trained(factory.released(module, trainer.max_steps), score, result)
            except Exception as error:
                # One process cannot know whether the others raised too, and would wait for them in the next fit.
                alone = self.ranks.size > 1 and module is not None and not factory.is_bilevel
                if isinstance(error, InterruptedError) or supervisor.has_trained():
                    raise
                if alone and not isinstance(error, RateSetByHand):
                    raise
                raise TrainingError(error) from error
            finally:
                heavy = module is not None and sum(w.numel() for w in module.parameters() if not is_lazy(w)) >= _HEAVY
                module = trainer = None
                for holder in (holder for holder in first if isinstance(holder, Supervisor | DataHooks)):
                    holder.release()
                stack.close()
                for callback in (*first, *callbacks, *last):  # The Trainer has given each one these methods.
                    for name in ("log", "log_dict"):
                        vars(callback).pop(name, None)
                if heavy:
                    gc.collect()

    def _fresh_callbacks(self) -> list[Callback]:
        """Lightning's own callbacks keep more than their `state_dict`. The user's must be the ones that they hold."""
        for callback, state in zip(self.callbacks, self._states, strict=True):
            if state and not _is_lightning_s(callback):
                callback.load_state_dict(copy.deepcopy(state))
        return [copy.deepcopy(callback) if _is_lightning_s(callback) else callback for callback in self.callbacks]


def _is_lightning_s(callback: Callback) -> bool:
    return type(callback).__module__.startswith(PACKAGES) or is_a(callback, "Checkpoint")


def _train_y_alone(module: Any, callbacks: list[Callback]) -> bool:
    """Whether a callback needs the upper loss all the same."""
    monitored = any(getattr(callback, "monitor", None) == "bilevel/upper_loss" for callback in callbacks)
    module.solver = lower_half(module.solver, measure_upper=monitored)
    if not any(isinstance(callback, ReportCallback) for callback in callbacks):
        callbacks.append(ReportCallback(enabled=False))
    return monitored
