"""An ordinary LightningModule as a bilevel problem."""

import math
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from itertools import chain, repeat
from typing import Any

import torch
from lightning.pytorch import LightningModule
from torch import Tensor, nn

from lightning_bilevel.callbacks.upkeep import count_samples
from lightning_bilevel.derivatives.batches import is_pair
from lightning_bilevel.derivatives.buffers import evaluating
from lightning_bilevel.derivatives.torch_compat import internals
from lightning_bilevel.errors import SetupError, quoted
from lightning_bilevel.module import BilevelLightningModule
from lightning_bilevel.ordinary.loss_values import is_in_loss
from lightning_bilevel.ordinary.steps import (
    RETURNED,
    UpperLoss,
    call_step,
    choose_loss,
    run_step,
    run_upper,
    split_loader_index,
)
from lightning_bilevel.ordinary.values import Learn, Learned, find_learned, no_gradient
from lightning_bilevel.solvers.lower_half import lower_half
from lightning_bilevel.training import own_optimizers
from lightning_bilevel.training.loaders import Loaders
from lightning_bilevel.training.loss_context import overrides
from lightning_bilevel.training.optimizer import run_of
from lightning_bilevel.training.packages import is_a
from lightning_bilevel.training.side_runs import patched

NO_VALIDATION = (
    "There are no validation data to judge the values by. Give the DataModule a `val_dataloader`, or pass "
    "`val_dataloaders`."
)
TRAINING_LOSS = "the loss of `training_step` on the validation data"
_MANUAL = " up to its first `manual_backward`, which is all that counts under manual optimisation"
_FORWARDED = (
    *("prepare_data", "setup", "configure_model", "lr_scheduler_step", "teardown"),
    *("train_dataloader", "val_dataloader", "test_dataloader"),
    *("on_before_batch_transfer", "transfer_batch_to_device", "on_after_batch_transfer"),
    *("on_validation_epoch_start", "on_validation_epoch_end", "on_test_epoch_start", "on_test_epoch_end"),
)


class BilevelAdapter(BilevelLightningModule):
    """Presents a LightningModule to `Trainer.fit`, `refit`, `certify` and `compare`, with its own DataModule.

    x is the values named in `learn`, and y the module's other weights. g is the loss of `training_step`. f is a loss
    of `validation_step`, on the loader of `monitor` or else the first: the first of these that has a gradient.

    1. What it logs as `monitor`.
    2. What it logs with "loss" in the name, or else what it returns. That also comes before one of several terms.
    3. The loss of `training_step` on the validation batch, without dropout and under the starting values.

    A learned value that weighs or shifts that loss, and changes no prediction, has its starting value in f.

    The module's own optimisers and schedulers train y, unless the solver is given one or has steps of its own. After a
    fit `module` holds the learned values.

    Args:
        module: It is wrapped, not copied.
        learn: Names of parameters, buffers or numbers that it holds. A dict gives each name `(low, high)` or None.
        monitor: The logged name to follow, if it has a gradient.
        mode: "min" or "max", for `monitor`.
        upper_loss: Another f: a name that `validation_step` logs, or a function of the module and a batch.
        kwargs: For `BilevelLightningModule`, such as `solver`.
    """

    _is_adapted = True

    def __init__(
        self,
        module: LightningModule,
        learn: Learn | Sequence[Learned],
        monitor: str | None = None,
        mode: str | None = "min",
        upper_loss: UpperLoss = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        self.module = module = internals.uncompiled(module)
        if not is_a(module, "LightningModule") or isinstance(module, BilevelLightningModule):
            raise SetupError(f"`module` got {quoted(module)}. Pass an instance of an ordinary LightningModule.")
        found = isinstance(learn, list) and all(isinstance(value, Learned) for value in learn)
        self.learned: list[Learned] = learn if found else find_learned(module, learn)  # type: ignore[assignment, arg-type]
        if not self.learned:
            raise SetupError("`learn` is empty. Name a parameter, a buffer or a number that the module holds.")
        (self.monitor, self._loader_index), self.sign = split_loader_index(monitor), -1 if mode == "max" else 1
        self._upper_loss = upper_loss
        self.first_values = [value.read(module).clone() for value in self.learned]
        self.x = nn.ParameterList()
        for value, first in zip(self.learned, self.first_values, strict=True):
            own = value.parameter(module)
            self.x.append(nn.Parameter(value.to_x(first)) if own is None else own.requires_grad_())
        self.followed = ""
        """What f is, in words, once it has been evaluated."""
        self._checked = False
        self._in_loss: list[bool] = []
        self._name: str | None = None
        self._validation_loader: Any = None
        self._upper_batches: Iterator[Any] | None = None
        for hook in filter(partial(overrides, module), _FORWARDED):
            setattr(self, hook, partial(self._forward, hook))
        self.to(module.device)

    def upper_parameters(self) -> list[Tensor]:
        return list(self.x)

    def upper_values(self) -> dict[str, Tensor]:
        return {value.name: held.detach() for value, held in zip(self.learned, self._values(), strict=True)}

    def parameter_bounds(self) -> Iterator[tuple[Tensor, float, float]]:
        for value, x in zip(self.learned, self.x, strict=True):
            low, high = value.bounds
            if value.logarithmic:
                low, high = math.log(low) if low > 0 else -math.inf, math.log(high)
            if (low, high) != (-math.inf, math.inf):
                yield x, low, high

    def configure_optimizers(self) -> Any:
        if lower_half(self.solver).optimizer is not None or not overrides(self.module, "configure_optimizers"):
            return None
        returned, upper = self.module.configure_optimizers(), set(map(id, self.x))
        for group in (group for own in own_optimizers.parse(returned)[0] for group in own.param_groups):
            group["params"][:] = [parameter for parameter in group["params"] if id(parameter) not in upper]
        return returned

    def write_values(self) -> None:
        """Give the module the present values."""
        for value, held in zip(self.learned, self._values(), strict=True):
            value.write(self.module, held)

    def forward(self, *args: Any, **kwargs: Any) -> Any:
        with self._holding(self._values()):
            return self.module(*args, **kwargs)

    def lower_loss(self, batch: Any) -> Tensor:
        if not self._checked and torch.is_grad_enabled():
            self._check_gradients(batch)
        return self._training_loss(batch, self._values(), logs=True)

    def upper_loss(self, batch: Any) -> Tensor:
        undecided = not self.followed  # Only the gradients say what to follow.
        with (
            evaluating(self.module, batch_statistics=True),
            torch.set_grad_enabled(undecided or torch.is_grad_enabled()),
        ):
            if undecided:
                deque(self._with_each_value(partial(self._validate, batch)), maxlen=0)
                self._decide(batch)
            first = [held.to(x) for held, x in zip(self.first_values, self.x, strict=True)]
            if self._name is None:
                return self._training_loss(batch, first)
            pairs = zip(first, self._values(), self._in_loss, strict=True)
            with self._holding([own if in_loss else now for own, now, in_loss in pairs]):
                logged = self._validate(batch)
            loss: Tensor = logged[self._name] * (self.sign if self._name == self.monitor else 1)
            return loss

    def _validate(self, batch: Any) -> dict[str, Any]:
        return run_upper(self.module, self._upper_loss, batch, self._loader_index)

    def _decide(self, batch: Any) -> None:
        with self._holding(self._values()):
            logged = self._validate(batch)
        self._name = name = choose_loss(logged, self.monitor, self._upper_loss)
        words = {None: TRAINING_LOSS, RETURNED: "what `validation_step` returns"}
        self.followed = words.get(name, f"`{name}`")
        if name is not None:
            self._in_loss = [
                is_in_loss(self.module, lambda: self._validate(batch)[name], value.nudged(self.module))
                for value in self.learned
            ]

    def _training_loss(self, batch: Any, values: list[Tensor], logs: bool = False) -> Tensor:
        """With `logs`, it logs the epoch's mean of what a `ReduceLROnPlateau` watches."""
        with self._holding(values):
            logged = run_step(self.module, "training_step", batch)
        for config in self._schedulers.configs if logs and self._solver_pass.rows else ():
            if config.monitor is not None and config.monitor in logged:
                self.log(config.monitor, logged[config.monitor], on_step=config.interval == "step", on_epoch=True)
        if (loss := logged.get(RETURNED)) is None:  # The step skips this batch.
            return 0 * torch.stack([p.square().sum() for p in self.parameters() if p.requires_grad]).sum()
        if not isinstance(loss, Tensor):
            raise SetupError(f"`training_step` returned {quoted(loss)}, which is no loss.")
        return loss

    def _check_gradients(self, batch: Any) -> None:
        losses = self._with_each_value(partial(self._training_loss, batch, []))
        for value, x, loss in zip(self.learned, self.x, losses, strict=True):
            if not loss.requires_grad or torch.autograd.grad(loss, x, allow_unused=True)[0] is None:
                raise no_gradient([value.name], "" if self.module.automatic_optimization else _MANUAL)
        self._checked = True

    def _with_each_value(self, evaluate: Callable[[], Any]) -> Iterator[Any]:
        """One as a tensor at a time, to name a value for which torch takes only a number."""
        evaluate()  # An error here has nothing to do with the values.
        for value, held in zip(self.learned, self._values(), strict=True):
            try:
                with value.bound(self.module, held):
                    result = evaluate()
            except (TypeError, RuntimeError, ValueError) as error:
                raise no_gradient([value.name], f" ({type(error).__name__}: {str(error)[:200]})") from error
            yield result

    def _values(self) -> list[Tensor]:
        return [value.from_x(x) for value, x in zip(self.learned, self.x, strict=True)]

    @contextmanager
    def _holding(self, values: list[Tensor]) -> Iterator[None]:
        with ExitStack() as stack:
            for value, held in zip(self.learned, values, strict=False):
                stack.enter_context(value.bound(self.module, held))
            yield

    def on_train_start(self) -> None:
        self._validation_loader = self._upper_batches = None
        if (loaders := Loaders(self.trainer)).is_paired():
            return
        self._validation_loader = loaders.validation = loaders.find_validation(index=self._loader_index)
        if "upper" not in self.solver.levels:
            return
        if loaders.validation is None:
            raise SetupError(NO_VALIDATION)
        self._upper_batches = chain.from_iterable(map(loaders.batches, repeat("upper")))  # type: ignore[arg-type]
        run_of(self.trainer).problem.upper_samples = count_samples(loaders.validation)

    def training_step(self, batch: Any, batch_idx: int) -> Tensor | None:
        if self._upper_batches is not None and not is_pair(batch):
            batch = {"upper": next(self._upper_batches), "lower": batch}
        return super().training_step(batch, batch_idx)

    def on_train_end(self) -> None:
        self._upper_batches = None
        self.write_values()

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_upper_batches": None, "_validation_loader": None}

    def validation_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> Any:
        return self._evaluate("validation_step", batch, batch_idx, dataloader_idx)

    def test_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> Any:
        return self._evaluate("test_step", batch, batch_idx, dataloader_idx)

    def _evaluate(self, step: str, *args: Any) -> Any:
        with self._holding(self._values()), patched(self.module, log=self.log):
            return call_step(self.module, step, *args) if overrides(self.module, step) else None

    def _forward(self, hook: str, *args: Any, **kwargs: Any) -> Any:
        with patched(self.module, log=self.log):
            return getattr(self.module, hook)(*args, **kwargs)
