"""The fits of a tuning: ordinary ones, which begin by setting x and end with a task."""

import copy
import gc
import os
import pickle
import tempfile
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import torch
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.callbacks import Checkpoint, ProgressBar
from lightning.pytorch.loggers import TensorBoardLogger
from torch import Tensor
from torch.nn.parameter import is_lazy

from lightning_bilevel.callbacks import ReportCallback
from lightning_bilevel.derivatives import randomness
from lightning_bilevel.errors import BadStart, DivergenceError, SetupError
from lightning_bilevel.module import BilevelLightningModule
from lightning_bilevel.solvers import Solver
from lightning_bilevel.solvers.lower_half import lower_half
from lightning_bilevel.training.callback_lists import callback_list
from lightning_bilevel.training.history import History, device_config_of
from lightning_bilevel.training.loaders import Loaders
from lightning_bilevel.training.optimizer import run_of
from lightning_bilevel.training.side_runs import SILENT, Rehearsal, lent, quiet_trainer, untrained_copy

T = TypeVar("T")

_SHARED = ("strategy", "accelerator", "plugins")
"""Options whose objects belong to one Trainer."""
_VALIDATING = {"val_check_interval", "check_val_every_n_epoch", "num_sanity_val_steps"}
_DIVERGED = (DivergenceError, BadStart)
_HEAVY = 250_000
"""From this many weights, what a Trainer leaves behind is worth a pass of the garbage collector."""


class Visit(NamedTuple):
    """The end of a fit, while its processes, devices and loaders are still in place."""

    trainer: Trainer
    module: Any
    loaders: Loaders
    first_y: Tensor
    trained: bool


class Trainings:
    """Each fit trains a new copy of the module from the same start, on the same random numbers.

    Attributes:
        is_global_zero: Whether this process is the one that reports. It is known after the first fit.
    """

    def __init__(self, module: BilevelLightningModule, data: Any, steps: int, options: dict[str, Any]) -> None:
        self.is_global_zero = True
        self._module, self._data, self._options = module, data, dict(options)
        given = callback_list(self._options.pop("callbacks", None))
        self._callbacks = [callback for callback in given if not isinstance(callback, ProgressBar)]
        self._states = [copy.deepcopy(callback.state_dict()) for callback in self._callbacks]
        self._logger = True if (logger := self._options.pop("logger", None)) is None else logger
        self._options = {"max_steps": steps, **device_config_of(module).open_options(options), **self._options}

    def rehearse(self, x: Tensor | None, task: Callable[[Visit], T]) -> tuple[Any, T]:
        """A fit of no steps, which the user's callbacks and loggers do not see."""
        options = {**self._options, **SILENT, "limit_val_batches": 0, "min_steps": None, "min_epochs": None}
        return self._fit(_Opening(x, None), task, [], {**options, "profiler": None})

    def train(
        self, x: Tensor, task: Callable[[Visit], T], seed: int, logs: str, watcher: Callback
    ) -> tuple[Any, T] | None:
        """The trained copy and what `task` made of it, or None if the training diverged."""
        callbacks = [
            self._fresh(callback, state) for callback, state in zip(self._callbacks, self._states, strict=True)
        ]
        options = {
            **SILENT,
            "enable_checkpointing": any(isinstance(callback, Checkpoint) for callback in callbacks),
            **({} if callbacks or self._options.keys() & _VALIDATING else {"limit_val_batches": 0}),
            **self._options,
            "logger": TensorBoardLogger(logs, "", "", default_hp_metric=False)
            if self._logger is True
            else self._logger,
            "default_root_dir": logs,
        }
        try:
            return self._fit(_Opening(x, seed), task, [*callbacks, watcher], options)
        except _DIVERGED:
            return None
        except torch.multiprocessing.ProcessRaisedException as error:
            if any(f"{kind.__module__}.{kind.__name__}: " in str(error) for kind in _DIVERGED):
                return None
            raise

    def _fit(
        self, opening: "_Opening", task: Callable[[Visit], T], callbacks: list[Callback], options: dict[str, Any]
    ) -> tuple[Any, T]:
        twin = untrained_copy(self._module)
        monitored = any(getattr(callback, "monitor", None) == "bilevel/upper_loss" for callback in callbacks)
        twin.solver = lower_half(self._module.solver, measure_upper=monitored)
        options = {name: copy.deepcopy(value) if name in _SHARED else value for name, value in options.items()}
        if not any(isinstance(callback, ReportCallback) for callback in callbacks):
            callbacks = [*callbacks, ReportCallback(enabled=False)]
        try:
            with tempfile.TemporaryDirectory() as folder, quiet_trainer(), lent(self._data), randomness.seeded(0):
                closing = _Closing(opening, task, self._module.solver, Path(folder, "result"))
                trainer = Trainer(callbacks=[opening, *callbacks, closing], **options)
                trainer.fit(twin, self._data)
                self.is_global_zero, steps = trainer.is_global_zero, History.of(twin).steps or trainer.max_steps
                result: T = closing.collect()
            # A copy holds neither the Trainer nor the solver's state.
            kept = copy.copy(twin).to(self._module.device)
            kept.solver, History.of(kept).steps = self._module.solver, steps
            return kept, result
        finally:
            heavy = sum(weight.numel() for weight in twin.parameters() if not is_lazy(weight)) >= _HEAVY
            twin = trainer = closing = opening.loaders = None  # type: ignore[assignment]
            for callback in (opening, *callbacks):  # The Trainer has lent each one these methods of the module.
                for name in ("log", "log_dict"):
                    vars(callback).pop(name, None)
            if heavy:
                gc.collect()

    def _fresh(self, callback: Callback, state: dict[str, Any]) -> Callback:
        """Lightning's own callbacks keep more than their `state_dict`. The user's must be the ones that they hold."""
        if type(callback).__module__.startswith("lightning.") or isinstance(callback, Checkpoint):
            return copy.deepcopy(callback)
        if state:
            callback.load_state_dict(copy.deepcopy(state))
        return callback


class _Opening(Rehearsal):
    """Sets x and the seed before any other callback looks. Without a seed, the fit takes no step."""

    def __init__(self, x: Tensor | None, seed: int | None) -> None:
        self.x, self.seed, self.caller = x, seed, os.getpid()
        self.loaders: Loaders | None = None
        self.first_y = torch.empty(0)

    def setup(self, trainer: Trainer, pl_module: Any, stage: str) -> None:
        randomness.seed_host(0)  # A spawned process has generators of its own, and loggers too.
        if os.getpid() != self.caller:
            self.quiet = ExitStack()
            self.quiet.enter_context(quiet_trainer())

    def on_fit_start(self, trainer: Trainer, pl_module: Any) -> None:
        if self.x is not None and hasattr(trainer.optimizers[0], "run"):
            block = run_of(trainer).problem.x
            block.write(self.x.to(block.device, block.dtype))

    def on_train_start(self, trainer: Trainer, pl_module: Any) -> None:
        problem = run_of(trainer).problem
        self.loaders, self.first_y = Loaders(trainer), problem.y.read().cpu()
        trainer.should_stop = self.seed is None
        if self.seed:  # Only now, so that a DataModule splits its data as before.
            randomness.seed_host(self.seed)
            problem.seed = randomness.derive_seed(problem.seed, self.seed)
            self.loaders.reshuffle(self.seed)

    def on_exception(self, trainer: Trainer, pl_module: Any, exception: BaseException) -> None:
        if self.loaders is not None:
            self.loaders.rewind()


class _Closing(Callback):
    """Runs the task after every other callback, and brings its result back from a spawned process."""

    def __init__(self, opening: _Opening, task: Callable[[Visit], Any], solver: Solver[Any], mailbox: Path) -> None:
        self.opening, self.task, self.solver, self.mailbox = opening, task, solver, mailbox
        self.results: list[Any] = []

    def on_train_end(self, trainer: Trainer, pl_module: Any) -> None:
        opening = self.opening
        assert opening.loaders is not None
        pl_module.solver = self.solver
        run = run_of(trainer)
        first_y = History.of(pl_module).start_of(pl_module, run.problem.y) if run.rearranged else opening.first_y
        try:
            self.results = [self.task(Visit(trainer, pl_module, opening.loaders, first_y, opening.seed is not None))]
        finally:
            opening.loaders.rewind()
        if os.getpid() != opening.caller and trainer.local_rank == 0:
            self.mailbox.write_bytes(pickle.dumps(self.results))

    def collect(self) -> Any:
        results = pickle.loads(self.mailbox.read_bytes()) if self.mailbox.exists() else self.results
        if not results:
            raise SetupError("The Trainer's options leave nothing to train on. Check `limit_train_batches`.")
        return results[0]
