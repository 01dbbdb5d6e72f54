"""The monitored metric on some of the validation rows, while a fit's processes and loaders are still in place."""

from collections.abc import Sequence
from contextlib import ExitStack
from typing import Any

import torch
from lightning.pytorch import Callback
from lightning.pytorch.utilities.data import extract_batch_size
from torchmetrics import Metric

from lightning_bilevel.derivatives import randomness
from lightning_bilevel.derivatives.buffers import evaluating
from lightning_bilevel.derivatives.distributed.ranks import Ranks
from lightning_bilevel.errors import quoted
from lightning_bilevel.ordinary.steps import call_step, split_loader_index, undisturbed
from lightning_bilevel.training.loss_context import BatchTransfer, in_stage
from lightning_bilevel.training.side_runs import patched

_REDUCTIONS = {"sum": sum, "max": max, "min": min}


def validate(trainer: Any, loaders: Sequence[Any], monitor: str, callbacks: Sequence[Callback]) -> float:
    """One validation epoch that leaves no trace. `Trainer.validate` would set up the module and the processes anew.

    The `callbacks` take part only if the module does not log the metric itself.
    """
    for watching in ((), callbacks):
        if (own := _Epoch(trainer, monitor, watching).run(loaders)) is not None:
            scores = Ranks.of(trainer).gather(lambda: own)
            return sum(scores) / len(scores)
    raise LookupError(f"Validation does not log {quoted(monitor)}.")


class _Epoch:
    def __init__(self, trainer: Any, monitor: str, callbacks: Sequence[Callback]) -> None:
        self.trainer, self.module, self.callbacks = trainer, trainer.lightning_module, callbacks
        self._monitor, (self._name, self._index) = monitor, split_loader_index(monitor)
        self._batch: tuple[Any, int] | None = None
        self._logged: list[tuple[Any, int, Any]] = []

    def run(self, loaders: Sequence[Any]) -> float | None:
        trainer, module, plugin = self.trainer, self.module, self.trainer.precision_plugin
        transfer = BatchTransfer(module, trainer.datamodule, plugin, trainer.strategy.root_device)
        with ExitStack() as stack:
            for context in (undisturbed(module), evaluating(module), in_stage(trainer, "validating"), torch.no_grad()):
                stack.enter_context(context)
            for owner in (module, *self.callbacks):
                stack.enter_context(patched(owner, log=self._log))
            stack.enter_context(randomness.seeded(0))
            self._call("on_validation_model_eval", with_callbacks=False)
            self._call("on_validation_start")
            self._call("on_validation_epoch_start")
            for index, loader in enumerate(loaders):
                for number, raw in enumerate(loader):
                    self._batch = batch, _ = transfer(raw, True, index), index
                    place = (number, index) if len(loaders) > 1 else (number,)
                    self._call("on_validation_batch_start", batch, *place)
                    with plugin.val_step_context():
                        output = call_step(module, "validation_step", batch, number, index)
                    self._call("on_validation_batch_end", output, batch, *place)
            self._batch = None
            self._call("on_validation_epoch_end")
            score = self._reduced()
            self._call("on_validation_end")
        return score

    def _call(self, hook: str, *args: Any, with_callbacks: bool = True) -> None:
        for callback in self.callbacks if with_callbacks else ():
            getattr(callback, hook)(self.trainer, self.module, *args)
        getattr(self.module, hook)(*args)

    def _log(self, name: str, value: Any, *_: Any, batch_size: int | None = None, **options: Any) -> None:
        batch, index = self._batch or (None, self._index)
        if self._name in (name, f"{name}_epoch") and (self._monitor == self._name or index == self._index):
            rows = batch_size or (1 if batch is None or isinstance(value, Metric) else extract_batch_size(batch))
            self._logged.append((value if isinstance(value, Metric) else float(value), rows, options.get("reduce_fx")))

    def _reduced(self) -> float | None:
        """As Lightning reduces what was logged over an epoch."""
        if not self._logged:
            return None
        values, rows, (*_, how) = zip(*self._logged, strict=True)
        if isinstance(values[-1], Metric):
            return float(values[-1].compute())
        if reduce := _REDUCTIONS.get(getattr(how, "__name__", how)):
            return float(reduce(values))  # type: ignore[operator]
        return float(sum(count * value for count, value in zip(rows, values, strict=True)) / sum(rows))
