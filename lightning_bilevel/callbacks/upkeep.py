"""Keeps those promises of the Trainer that manual optimisation would break in silence."""

import warnings
from collections.abc import Mapping
from functools import cache, partial
from typing import Any

from lightning.pytorch import Callback, Trainer

from lightning_bilevel.callbacks.final_checkpoint import save_last
from lightning_bilevel.errors import SetupError, quoted
from lightning_bilevel.training.all_data import AllData
from lightning_bilevel.training.history import History
from lightning_bilevel.training.loaders import has_length
from lightning_bilevel.training.optimizer import run_of

_LOADERS = 'Pass {"upper": loader, "lower": loader}, or one loader for both levels.'


class UpkeepCallback(Callback):
    """Checks the loaders, tells the solver how long the run is, and makes checkpoints behave."""

    def __init__(self) -> None:
        self._epoch_began_at = 0
        self._empty_epochs = 0
        self._timed_savers: list[Any] = []

    def on_fit_start(self, trainer: Trainer, pl_module: Any) -> None:
        self._empty_epochs = 0
        # The Trainer then saves them, and callbacks can watch them.
        trainer.lr_scheduler_configs[:] = pl_module._schedulers.configs

    def on_train_start(self, trainer: Trainer, pl_module: Any) -> None:
        upper = _check_loaders(trainer.train_dataloader)
        run = run_of(trainer)
        steps = trainer.estimated_stepping_batches
        run.horizon = int(steps) if 0 < steps < float("inf") else None
        run.problem.upper_samples = count_samples(upper)
        run.problem.all_data = cache(partial(AllData, trainer, pieces=run.micro_batches))
        self._timed_savers = [saver for saver in trainer.checkpoint_callbacks if "timedelta" in saver.state_key]
        # It speaks of a "pre-optimization state" that no one wants here.
        warnings.filterwarnings("ignore", "Using ModelCheckpoint with manual optimization")

    def on_train_epoch_start(self, trainer: Trainer, pl_module: Any) -> None:
        self._epoch_began_at = trainer.global_step

    def on_train_batch_end(self, trainer: Trainer, pl_module: Any, outputs: Any, batch: Any, batch_idx: int) -> None:
        for saver in self._timed_savers:
            saver.on_train_batch_end(trainer, _AsAutomatic(pl_module), outputs, batch, batch_idx)

    def on_train_epoch_end(self, trainer: Trainer, pl_module: Any) -> None:
        # One empty epoch is normal when a run resumes at the end of an epoch.
        self._empty_epochs = self._empty_epochs + 1 if trainer.global_step == self._epoch_began_at else 0
        if self._empty_epochs > 1 or (self._empty_epochs and trainer.global_step == 0):
            raise SetupError(
                f"A training loader is empty: epoch {trainer.current_epoch} had no batch. Check its dataset, and "
                "pass a loader that can be iterated again rather than a generator."
            )

    def on_train_end(self, trainer: Trainer, pl_module: Any) -> None:
        run_of(trainer).problem.all_data = None
        History.of(pl_module).note_modes(pl_module)
        save_last(trainer)

    def on_fit_end(self, trainer: Trainer, pl_module: Any) -> None:
        if trainer.num_training_batches == 0 and trainer.limit_train_batches != 0:
            _check_loaders(trainer.train_dataloader)


class _AsAutomatic:
    """The module as ModelCheckpoint must see it: under manual optimisation it ignores `train_time_interval`."""

    automatic_optimization = True

    def __init__(self, module: Any) -> None:
        self._module = module

    def __getattr__(self, name: str) -> Any:
        return getattr(self._module, name)


def count_samples(loader: Any) -> int | None:
    """The size of the upper dataset behind a loader, if the loader tells."""
    if hasattr(loader, "upper_samples"):
        return int(loader.upper_samples)
    try:
        return len(loader.dataset)
    except (AttributeError, TypeError):
        return None


def _check_loaders(loaders: Any) -> Any:
    """Refuse loaders that cannot be paired or are empty, and return the upper one."""
    if isinstance(loaders, list | tuple):
        raise SetupError(f"`train_dataloaders` got a list of {len(loaders)}, which names no level. {_LOADERS}")
    if isinstance(loaders, Mapping) and loaders.keys() != {"upper", "lower"}:
        raise SetupError(f"`train_dataloaders` got the keys {quoted(list(loaders))}. {_LOADERS}")
    named = loaders if isinstance(loaders, Mapping) else {"training": loaders}
    for name, loader in named.items():
        if loader is None or (has_length(loader) and not len(loader)):
            raise SetupError(
                f"The {name} loader is empty. Check its dataset, and that `drop_last` does not drop its only batch."
            )
    return named.get("upper", loaders)
