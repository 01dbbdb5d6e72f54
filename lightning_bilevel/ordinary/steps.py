"""Calls a module's `training_step` or `validation_step` for its loss alone, and leaves no trace."""

import inspect
import re
import shutil
import tempfile
import weakref
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from functools import cached_property
from typing import Any

from lightning.pytorch import Callback, LightningModule
from lightning.pytorch.loggers.logger import DummyLogger
from torch import Tensor
from torchmetrics import Metric

from lightning_bilevel.derivatives.batches import count_rows
from lightning_bilevel.errors import SetupError, listing, quoted
from lightning_bilevel.training.loss_context import overrides
from lightning_bilevel.training.packages import is_a
from lightning_bilevel.training.side_runs import patched

UpperLoss = str | Callable[[Any, Any], Tensor] | None

RETURNED = ""
"""The name under which `run_step` gives the loss that a step returns."""
RETURNED_LOSS = "returned_loss"
"""The name under which `LogReturned` logs it."""
VALIDATION_LOSS = re.compile(r"(val[a-z]*[\W_]?)?loss([\W_]val[a-z]*)?(_epoch)?(/dataloader_idx_0)?", re.I)
"""The names of the whole loss, and not of one of its terms."""
_LARGEST_STATE = 2**22
"""A larger tensor among the attributes is data, which no step writes to."""


class NoLogger(DummyLogger):
    """It has a folder, since modules write their samples into the logger's."""

    @cached_property
    def log_dir(self) -> str:
        weakref.finalize(self, shutil.rmtree, folder := tempfile.mkdtemp(), ignore_errors=True)
        return folder

    @property
    def save_dir(self) -> str:
        return self.log_dir


class _Backward(BaseException):
    """Ends a step under manual optimisation at its loss, before any optimiser moves."""


def run_step(
    module: LightningModule, step: str | Callable[[Any, Any], Any], batch: Any, dataloader_idx: int = 0
) -> dict[str, Any]:
    """What the step logs and returns, by name. Metrics, logs, counters and lists of outputs stay as they were."""
    found: dict[str, Any] = {}

    def log(name: str, value: Any, *_: Any, **__: Any) -> None:
        found[name] = value

    def backward(loss: Tensor, *_: Any, **__: Any) -> None:
        found[RETURNED] = loss
        raise _Backward

    stubs = {"log": log, "manual_backward": backward, "toggle_optimizer": _nothing}
    with undisturbed(module), patched(module, **stubs), suppress(_Backward):
        found[RETURNED] = _loss_in(
            step(module, batch) if callable(step) else call_step(module, step, batch, 0, dataloader_idx)
        )
    return found


def run_upper(module: LightningModule, upper_loss: UpperLoss, batch: Any, dataloader_idx: int) -> dict[str, Any]:
    """What `choose_loss` chooses from."""
    if callable(upper_loss):
        return {"upper_loss": run_step(module, upper_loss, batch).get(RETURNED)}
    return run_step(module, "validation_step", batch, dataloader_idx) if overrides(module, "validation_step") else {}


def choose_loss(logged: dict[str, Any], monitor: str | None, upper_loss: UpperLoss) -> str | None:
    """The name of the loss that a hypergradient follows. None if validation gives none with a gradient."""
    usable = [name for name, value in logged.items() if has_gradient(value)]
    named = "upper_loss" if callable(upper_loss) else split_loader_index(upper_loss)[0]
    if named is not None and named not in usable:
        raise SetupError(
            f"`upper_loss` got {quoted(upper_loss)}, which has no gradient. What has one is "
            f"{listing(filter(None, usable))}. Log or return it without `.item()` or `.detach()`."
        )
    losses = [name for name in usable if "loss" in name.lower()]
    whole = ["val_loss", *filter(VALIDATION_LOSS.fullmatch, losses)]
    rest = [*losses, RETURNED] if sum("loss" in name.lower() for name in logged) == 1 else [RETURNED, *losses]
    return next((name for name in [named, monitor, *whole, *rest] if name in usable), None)


def call_step(module: LightningModule, step: str, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> Any:
    """With as many arguments as it takes."""
    method = getattr(module, step)
    options = inspect.signature(method).parameters.values()
    count = sum(2 if o.kind == o.VAR_POSITIONAL else o.kind <= o.POSITIONAL_OR_KEYWORD for o in options)
    return method(*(batch, batch_idx, dataloader_idx)[: min(count, 2 if step == "training_step" else 3)])


def validate_by_training_step(module: LightningModule, batch: Any, *_: Any) -> Any:
    """The `validation_step` of a module that has none."""
    return run_step(module, "training_step", batch).get(RETURNED)


class LogReturned(Callback):
    """Logs the loss that `validation_step` returns, for a module that logs none."""

    def on_validation_batch_end(
        self, trainer: Any, pl_module: Any, outputs: Any, batch: Any, batch_idx: int, dataloader_idx: int = 0
    ) -> None:
        if not dataloader_idx and isinstance(loss := _loss_in(outputs), Tensor) and loss.ndim == 0:
            pl_module.log(RETURNED_LOSS, loss, batch_size=count_rows(batch) or 1, add_dataloader_idx=False)


def _loss_in(output: Any) -> Any:
    return output.get("loss", output.get("val_loss")) if isinstance(output, Mapping) else output


def split_loader_index(name: str | None) -> tuple[str | None, int]:
    """With several validation loaders, Lightning adds the loader's index to a logged name."""
    found = re.fullmatch(r"(.*)/dataloader_idx_(\d+)", name or "")
    return (found[1], int(found[2])) if found else (name, 0)


def has_gradient(value: Any) -> bool:
    return isinstance(value, Tensor) and value.numel() == 1 and value.requires_grad


def _nothing(*_: Any, **__: Any) -> None:
    return None


@contextmanager
def undisturbed(module: LightningModule) -> Iterator[None]:
    """The attributes of the module and of its metrics are put back. `BufferLedger` does that for the buffers."""
    owners = [layer for layer in module.modules() if isinstance(layer, Metric) or is_a(layer, "LightningModule")]
    saved = [dict(vars(owner)) for owner in owners]
    try:
        for owner in owners:
            vars(owner).update({name: _scratch(item) for name, item in vars(owner).items() if not name.startswith("_")})
        with _no_loggers(module), patched(module, print=_nothing):
            yield
    finally:
        for owner, attributes in zip(owners, saved, strict=True):
            vars(owner).clear()
            vars(owner).update(attributes)


def _scratch(item: Any) -> Any:
    if isinstance(item, Tensor):
        return item if item.requires_grad or item.numel() > _LARGEST_STATE else item.clone()
    if isinstance(item, dict) and type(item).__module__ in ("builtins", "collections"):
        (twin := item.copy()).update({key: _scratch(inner) for key, inner in item.items()})
        return twin
    return list(item) if type(item) is list else item


@contextmanager
def _no_loggers(module: LightningModule) -> Iterator[None]:
    with ExitStack() as stack:
        with suppress(RuntimeError):  # It has no Trainer.
            stack.callback(setattr, module.trainer, "loggers", module.trainer.loggers)
            module.trainer.loggers = [NoLogger()]
        yield
