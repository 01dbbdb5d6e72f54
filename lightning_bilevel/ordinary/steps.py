"""Calls a module's `training_step` or `validation_step` for its loss alone, and leaves no trace."""

import inspect
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

from lightning.pytorch import LightningModule
from lightning.pytorch.loggers.logger import DummyLogger
from torch import Tensor
from torchmetrics import Metric

from lightning_bilevel.training.side_runs import patched

RETURNED = ""
"""The name under which `run_step` gives the loss that a step returns."""
_LARGEST_STATE = 2**22
"""A larger tensor among the attributes is data, which no step writes to."""


class _Backward(BaseException):
    """Ends a step under manual optimisation at its loss, before any optimiser moves."""


def run_step(module: LightningModule, step: str, batch: Any) -> dict[str, Any]:
    """What the step logs and returns, by name. Metrics, logs, counters and lists of outputs stay as they were."""
    found: dict[str, Any] = {}

    def log(name: str, value: Any, *_: Any, **__: Any) -> None:
        found[name] = value

    def backward(loss: Tensor, *_: Any, **__: Any) -> None:
        found[RETURNED] = loss
        raise _Backward

    stubs = {"log": log, "manual_backward": backward, "print": _nothing, "toggle_optimizer": _nothing}
    with _undisturbed(module), _no_loggers(module), patched(module, **stubs), suppress(_Backward):
        output = call_step(module, step, batch, 0)
        found[RETURNED] = output.get("loss", output.get("val_loss")) if isinstance(output, Mapping) else output
    return found


def call_step(module: LightningModule, step: str, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> Any:
    """With as many arguments as it takes."""
    method = getattr(module, step)
    options = inspect.signature(method).parameters.values()
    count = sum(2 if o.kind == o.VAR_POSITIONAL else o.kind <= o.POSITIONAL_OR_KEYWORD for o in options)
    return method(*(batch, batch_idx, dataloader_idx)[: min(count, 2 if step == "training_step" else 3)])


def has_gradient(value: Any) -> bool:
    return isinstance(value, Tensor) and value.numel() == 1 and value.requires_grad


def _nothing(*_: Any, **__: Any) -> None:
    return None


@contextmanager
def _undisturbed(module: LightningModule) -> Iterator[None]:
    """The attributes of the module and of its metrics are put back. `BufferLedger` does that for the buffers."""
    owners = [layer for layer in module.modules() if isinstance(layer, LightningModule | Metric)]
    saved = [dict(vars(owner)) for owner in owners]
    try:
        for owner in owners:
            vars(owner).update({name: _scratch(item) for name, item in vars(owner).items() if not name.startswith("_")})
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
            module.trainer.loggers = [DummyLogger()]
        yield
