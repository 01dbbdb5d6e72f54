"""The base class that users subclass: the glue between the Trainer and a solver."""

import functools
import inspect
from collections.abc import Callable, Iterable, Mapping
from contextlib import nullcontext
from dataclasses import asdict
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule
from lightning.pytorch.strategies import ModelParallelStrategy
from torch import Tensor

from lightning_bilevel.callbacks import ReportCallback, SwitchCallback
from lightning_bilevel.callbacks.metrics import MetricsCallback
from lightning_bilevel.callbacks.upkeep import UpkeepCallback
from lightning_bilevel.data.paired import NoData
from lightning_bilevel.derivatives import Problem
from lightning_bilevel.derivatives.blocks import listed
from lightning_bilevel.derivatives.distributed import sharding
from lightning_bilevel.derivatives.distributed.ranks import Ranks
from lightning_bilevel.derivatives.optimized import Optimized
from lightning_bilevel.derivatives.pass_flag import PassFlag
from lightning_bilevel.errors import SetupError, check_count, check_number, quoted
from lightning_bilevel.proximal import Proximal
from lightning_bilevel.solvers import AdaptiveTPHSD, Solver, SolverState, storage
from lightning_bilevel.solvers.torch_optimizer import own_optimizer
from lightning_bilevel.training import own_optimizers, sharded_checkpoints
from lightning_bilevel.training.callback_lists import callback_list
from lightning_bilevel.training.checkpoints import FORMAT_VERSION, check_format, make_loadable
from lightning_bilevel.training.compatibility import check_trainer, warn_if_monitored, warn_of_unused_rates
from lightning_bilevel.training.copying import Blueprint
from lightning_bilevel.training.device_config import DeviceConfig
from lightning_bilevel.training.history import History
from lightning_bilevel.training.loss_context import solver_precision
from lightning_bilevel.training.optimizer import SolverOptimizer
from lightning_bilevel.training.run import Run
from lightning_bilevel.training.sharded_checkpoints import ShardedOptimizer
from lightning_bilevel.training.side_runs import Unreported, attached_trainer, patched


class BilevelLightningModule(LightningModule):
    """Minimises `upper_loss` over x and y, subject to y being stationary for `lower_loss`.

    Write `upper_parameters`, `upper_loss` and `lower_loss`, then call `Trainer.fit` with the loaders
    `{"upper": ..., "lower": ...}`, one loader for both levels, a DataModule, or no data.

    Args:
        solver: The update rule. None means `AdaptiveTPHSD`, which needs no tuning.
        gradient_clip_val: Clip each loss's gradient to this norm before the solver sees it.
        micro_batches: Split each batch into this many pieces, to save memory. The step is the whole
            batch's wherever a loss is a mean over its samples, plus terms that use no samples.
        tilt: Add ⟨t, y⟩ to the lower loss, for a fixed random t of this norm. Almost any small tilt
            restores the rank condition that the theory needs.
    """

    def __init__(
        self,
        solver: Solver | None = None,  # type: ignore[type-arg]  # The CLI needs the bare class.
        gradient_clip_val: float | None = None,
        micro_batches: int | None = None,
        tilt: float | None = None,
    ) -> None:
        super().__init__()
        self.automatic_optimization = False
        given = {"solver": solver, "gradient_clip_val": gradient_clip_val, "micro_batches": micro_batches, "tilt": tilt}
        self._given = {name for name, value in given.items() if value is not None}
        self._solver = _as_solver(solver)
        self.gradient_clip_val = (
            None if gradient_clip_val is None else check_number("gradient_clip_val", gradient_clip_val, above=0)
        )
        self.micro_batches = 1 if micro_batches is None else check_count("micro_batches", micro_batches)
        self.tilt = 0.0 if tilt is None else check_number("tilt", tilt, at_least=0)
        self._solver_pass = PassFlag.of(self)
        self._run: Run | None = None
        self._configuring = False
        self._schedulers = own_optimizers.Schedulers()
        self._optimized = Optimized()
        self._history = History.of(self)

    def upper_parameters(self) -> Iterable[Tensor]:
        """The upper variables x."""
        raise self._missing("upper_parameters(self)", "the upper variables, such as `[self.x]`")

    def lower_parameters(self) -> Iterable[Tensor]:
        """The lower variables y: by default, every trainable parameter that is not an upper one."""
        upper = {id(parameter) for parameter in listed(self.upper_parameters(), "upper_parameters")}
        return [p for p in self.parameters() if p.requires_grad and id(p) not in upper]

    def upper_values(self) -> dict[str, Tensor]:
        """x by name, as reports show it. Override this to give your own units, such as decays for their logarithms."""
        upper = {id(parameter) for parameter in listed(self.upper_parameters(), "upper_parameters")}
        return {name: parameter.detach() for name, parameter in self.named_parameters() if id(parameter) in upper}

    def parameter_bounds(self) -> Iterable[tuple[Tensor, Tensor | float, Tensor | float]]:
        """`(parameter, low, high)` for either level. A bound is a number, a tensor that broadcasts, or infinite.

        The losses are never evaluated outside them. A start outside is moved in, with a warning.
        """
        return ()

    def proximal_terms(self) -> Iterable[Proximal]:
        """The nonsmooth part of the lower loss, such as `L1(self.w, self.x.exp())`, and any `Simplex`.

        Leave these terms out of `lower_loss`. Like a loss, this is called at each x, so build them here.
        """
        return ()

    def upper_loss(self, batch: Any) -> Tensor:
        """The upper loss f, a scalar. It may have kinks."""
        raise self._missing("upper_loss(self, batch)", "a scalar tensor")

    def lower_loss(self, batch: Any) -> Tensor:
        """The lower loss g, a scalar. It should be smooth, and may be nonconvex."""
        raise self._missing("lower_loss(self, batch)", "a scalar tensor")

    @property
    def solver(self) -> Solver[Any]:
        """The update rule. A new one takes effect at the next `fit`."""
        if isinstance(self._solver, storage.Unsaved):
            self._solver()
        return self._solver

    @solver.setter
    def solver(self, solver: Solver[Any] | None) -> None:
        self._solver = _as_solver(solver)

    @property
    def solver_state(self) -> SolverState | None:
        """The solver's state after the latest step, or None before a fit."""
        return None if self._run is None else self._run.state

    @property
    def hessian_product(self) -> str | None:
        """The kind of Hessian-vector product in use, "exact" or "finite_difference", once a step has needed one."""
        choice = None if self._run is None else self._run.problem.choice
        return None if choice is None else choice.method

    @property
    def is_first_pass(self) -> bool:
        """False while a solver repeats a loss or runs it at a shifted point. Update metrics only if True."""
        return self._solver_pass.first

    def log(self, name: str, value: Any, *args: Any, **kwargs: Any) -> None:
        """Lightning's `log`. Inside a loss it counts on the step's first pass only."""
        if self.is_first_pass:
            if len(args) < 10 and kwargs.get("batch_size") is None and self._solver_pass.rows:
                kwargs["batch_size"] = self._solver_pass.rows
            if self._solver_pass.rows and self._in_trainer() and self.trainer.global_step == 0:
                warn_if_monitored(self.trainer.checkpoint_callbacks, name)
            super().log(name, value, *args, **kwargs)

    def train_dataloader(self) -> Any:
        """For a problem without data: epochs of 100 steps, in which both losses get None."""
        return NoData(100)

    def configure_callbacks(self) -> list[Callback]:
        """The library's callbacks, less those that the Trainer has already. Yours are added to them."""
        return self._complete_callbacks([])

    def configure_optimizers(self) -> Any:
        """None leaves the steps to the solver. Override it as in any LightningModule.

        An optimiser over lower parameters steps them, and those that none lists are then not trained. One over upper
        parameters gets the hypergradient. To have the solver size the steps of x, list `self.lower_parameters()` alone.
        """
        return self._start_solver(lambda: None)

    def _start_solver(self, configure: Callable[[], Any]) -> Any:
        """The Trainer gets one optimiser that stands for the solver, and anyone else what `configure` returns."""
        if self._configuring or not (self._in_trainer() and self.trainer.state.fn == "fit"):
            return configure()
        with patched(self, _configuring=True):
            optimizers, schedulers = own_optimizers.parse(configure())
        trainer, takes = self.trainer, self.solver.takes_optimizers
        self._schedulers.configs, self._optimized = schedulers if takes else [], Optimized()
        validates = any(config.reduce_on_plateau for config in schedulers)
        self._history.schedule = {"max_epochs": trainer.max_epochs, "validates": validates} if schedulers else {}
        self._history.receive(self)
        self._history.fitted = DeviceConfig.of_fit(trainer)
        # Drawn on every rank, so that their generators stay in step; rank 0's is used.
        seed = trainer.strategy.broadcast(int(torch.randint(2**31, ())))
        problem = Problem(
            self,
            seed=seed,
            ranks=Ranks.of(trainer),
            hessian_product=self.solver.hessian_product,
            clip=self.gradient_clip_val,
            held=self._run.problem.x.parameters if self._run and trainer.global_step else (),
            optimizers=optimizers,
        )
        problem.is_trained = self._history.steps > 0
        earlier, self._run = self._run, Run(problem, self.solver, self.micro_batches)
        self._history.before_training(self)
        if earlier is not None and earlier.solver is self.solver and trainer.global_step > 0:
            self._run.load_state_dict(earlier.state_dict())  # The same Trainer goes on.
        shown = optimizers if takes and own_optimizer(problem, "lower", None, None) else []
        if not shown:
            warn_of_unused_rates(trainer.callbacks)  # type: ignore[attr-defined]
        return ShardedOptimizer(self._run) if self._history.fitted.mesh else SolverOptimizer(self._run, shown)

    def training_step(self, batch: Any, batch_idx: int) -> Tensor | None:
        """One step of the solver, which is one `global_step`. Callbacks get the lower loss as `outputs["loss"]`."""
        step = torch.compiler.disable(self._solver_step) if torch.compiler.is_compiling() else self._solver_step
        loss: Tensor | None = step(batch, batch_idx)
        return loss

    # The Trainer inspects this at every step.
    training_step.__signature__ = inspect.signature(training_step)  # type: ignore[attr-defined]

    def _solver_step(self, batch: Any, batch_idx: int) -> Tensor | None:
        trainer = self.trainer
        optimizer: Any = self.optimizers()
        run: Run = optimizer.optimizer.run
        run.follow_parameters(trainer.global_step, thorough=batch_idx == 0)
        with solver_precision(trainer.precision_plugin, run.problem.y.device) as precision:
            taken = run.step(batch, trainer.global_step, precision)
        optimizer.optimizer.show_rate()
        with nullcontext() if precision.loss_scale is None else optimizer.optimizer.showing(overflowed=not taken):
            optimizer.step()
        self._history.steps = trainer.global_step
        if run.after_step is not None:
            run.after_step()
        self._schedulers.after_step(self, batch_idx)
        loss = run.figures.get("lower_loss")
        return None if loss is None else torch.scalar_tensor(loss, dtype=run.problem.y.dtype)

    def on_train_epoch_end(self) -> None:
        super().on_train_epoch_end()
        self._schedulers.after_epoch(self)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Record the solver and this class's options, as primitives."""
        checkpoint["bilevel"] = {
            "format_version": FORMAT_VERSION,
            "solver": storage.describe(self._solver),
            "options": {name: getattr(self, name) for name in ("gradient_clip_val", "micro_batches", "tilt")},
            "precision": self._history.fitted and self._history.fitted.precision,
            "thawed": sorted(self._history.thawed),
            "optimized": asdict(self._optimized),
            "schedule": self._history.schedule,
        }
        if self._in_trainer() and isinstance(optimizer := next(iter(self.trainer.optimizers), None), ShardedOptimizer):
            sharded_checkpoints.gather_into(checkpoint, optimizer)
        make_loadable(checkpoint)
        hparams = checkpoint.get(self.CHECKPOINT_HYPER_PARAMS_KEY)
        if isinstance(hparams, dict):
            for name, value in hparams.items():
                if isinstance(value, Solver):
                    hparams[name] = storage.describe(value)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Bring back the solver and the options that the constructor was not given."""
        if (saved := checkpoint.get("bilevel")) is None:
            return
        check_format(saved)
        self._history.before_training(self)
        self._history.steps = checkpoint.get("global_step", 0)
        if self._run is None:
            self._optimized, self._history.schedule = Optimized(**saved.get("optimized", {})), saved.get("schedule", {})
        if saved.get("thawed"):
            self._history.include(self, saved["thawed"])
        if "shards" in saved and self._in_trainer() and self.trainer.state.fn == "fit":
            sharded = isinstance(self.trainer.strategy, ModelParallelStrategy)
            sharded_checkpoints.load_gathered(saved["shards"], self._run if sharded else None)
        for name, value in saved["options"].items():
            if name not in self._given:
                setattr(self, name, value)
        if "solver" not in self._given and not self._in_trainer():
            self._solver = storage.rebuild(saved["solver"])

    def load_state_dict(self, state_dict: Mapping[str, Any], *args: Any, **kwargs: Any) -> Any:
        self._history.before_loading(self)
        return super().load_state_dict(state_dict, *args, **kwargs)

    def _apply(self, *args: Any, **kwargs: Any) -> Any:
        """Every move of a module to another device ends here."""
        moved = super()._apply(*args, **kwargs)
        if (run := vars(self).get("_run")) is not None:
            run.follow_device()
        return moved

    def __init_subclass__(cls, **kwargs: Any) -> None:
        """Let a subclass override these hooks as in any LightningModule, without calling `super()`."""
        super().__init_subclass__(**kwargs)
        base = BilevelLightningModule
        followers: dict[str, Callable[..., Any]] = {
            "on_save_checkpoint": lambda self, _, checkpoint: base.on_save_checkpoint(self, checkpoint),
            "on_load_checkpoint": lambda self, _, checkpoint: base.on_load_checkpoint(self, checkpoint),
            "configure_callbacks": base._complete_callbacks,
            "on_train_epoch_end": lambda self, _: self._schedulers.after_epoch(self),
        }
        for name in (*followers, "configure_optimizers"):
            owner = next(kind for kind in cls.__mro__ if name in vars(kind))
            if owner is cls or not issubclass(owner, base):  # Its own, or a mixin's.
                hook = vars(owner)[name]
                setattr(cls, name, _followed_by(hook, followers[name]) if name in followers else _starting(hook))

    def __setattr__(self, name: str, value: Any) -> None:
        # The Trainer notes each hook's name on the module, two dozen times a step, and torch's way there is long.
        if (value is None or type(value) is str) and name in self.__dict__:
            object.__setattr__(self, name, value)
        elif name == "configure_optimizers":  # As LightningCLI does for `--optimizer`.
            vars(self)[name] = functools.partial(self._start_solver, value)
        else:
            super().__setattr__(name, value)

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_run": None, "_schedulers": own_optimizers.Schedulers()}

    def _complete_callbacks(self, own: Callback | Iterable[Callback] | None) -> list[Callback]:
        callbacks = callback_list(own)
        present = [*self.trainer.callbacks, *callbacks]  # type: ignore[attr-defined]
        if self.trainer.state.fn == "fit":
            check_trainer(self.trainer, self, present)
        if isinstance(self.trainer.strategy, ModelParallelStrategy) and not sharding.sharded_layers(self):
            self._history.blueprint = Blueprint(self, leaving_out=self._history)
        needed: list[type[Callback]] = [SwitchCallback, MetricsCallback, UpkeepCallback]
        if not any(isinstance(other, Unreported) for other in present):
            needed.append(ReportCallback)
        return callbacks + [kind() for kind in needed if not any(isinstance(other, kind) for other in present)]

    def _in_trainer(self) -> bool:
        return attached_trainer(self) is not None

    def _missing(self, signature: str, result: str) -> SetupError:
        return SetupError(f"{type(self).__name__} does not define `{signature}`. Add it, and return {result}.")


def _as_solver(solver: Any) -> Solver[Any] | storage.Unsaved:
    if solver is None:
        return AdaptiveTPHSD()
    if isinstance(solver, Mapping) and solver.keys() & {"class_path", "unsaved"}:
        return storage.rebuild(solver)
    if not isinstance(solver, Solver):
        raise SetupError(f"`solver` got {quoted(solver)}. Pass an instance of a solver, such as `TPHSD()`, or None.")
    return solver


def _starting(configure: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(configure)
    def start(self: BilevelLightningModule) -> Any:
        return self._start_solver(functools.partial(configure, self))

    return start


def _followed_by(hook: Callable[..., Any], follower: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(hook)
    def both(self: BilevelLightningModule, *args: Any, **kwargs: Any) -> Any:
        return follower(self, hook(self, *args, **kwargs), *args, *kwargs.values())

    return both
