"""Spares a training of y alone the loading of upper batches, which it would not look at."""

from contextlib import ExitStack
from typing import Any

from lightning.pytorch import Callback, Trainer

from lightning_bilevel.data.paired import Held, PairedLoader
from lightning_bilevel.derivatives.batches import is_pair
from lightning_bilevel.training.loaders import has_length
from lightning_bilevel.training.side_runs import patched


def holding_upper(loaders: Any) -> Any:
    """The same loaders, where the upper one repeats its first batch. The batch hooks still get pairs."""
    if isinstance(loaders, PairedLoader):
        loaders.hold_upper()
    elif is_pair(loaders) and has_length(loaders["upper"]):
        return {**loaders, "upper": Held(loaders["upper"])}
    return loaders


class HoldingUpper(Callback):
    """Does that to the loaders of a DataModule or a module."""

    def setup(self, trainer: Trainer, pl_module: Any, stage: str) -> None:
        owner = trainer.datamodule or pl_module  # type: ignore[attr-defined]
        own, self._stack = owner.train_dataloader, ExitStack()
        self._stack.enter_context(patched(owner, train_dataloader=lambda: holding_upper(own())))

    def on_train_start(self, *_: Any) -> None:
        self.release()

    def on_exception(self, *_: Any) -> None:
        self.release()

    def release(self) -> None:
        vars(self).pop("_stack", ExitStack()).close()
