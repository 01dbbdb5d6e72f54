"""The checkpoints of a fit's last step."""

import logging
from itertools import count

from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.utilities.exceptions import SIGTERMException

from lightning_bilevel import files

log = logging.getLogger(__name__)


def save_last(trainer: Trainer) -> None:
    """Write every `last.ckpt`, which would otherwise be as old as the latest periodic checkpoint."""
    if getattr(trainer, "fast_dev_run", False):
        return
    for saver in trainer.checkpoint_callbacks:
        if isinstance(saver, ModelCheckpoint) and saver.save_last is True:
            if saver.last_model_path:
                trainer.save_checkpoint(saver.last_model_path, weights_only=saver.save_weights_only)
            else:
                saver.on_train_end(trainer, trainer.lightning_module)
    for callback in trainer.callbacks:  # type: ignore[attr-defined]
        if isinstance(callback, FinalCheckpoint):
            callback.save(trainer)


class FinalCheckpoint(Callback):
    """Gives the command line a `last.ckpt` beside the other checkpoints, when a fit ends or is told to stop."""

    def __init__(self) -> None:
        self._path = ""

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if not self._path:  # Under a solver, `save_last` has been here before the report.
            self.save(trainer)

    def on_exception(self, trainer: Trainer, pl_module: LightningModule, exception: BaseException) -> None:
        # Saving takes every rank, and only SIGTERM stops them all at the same step.
        together = isinstance(exception, SIGTERMException) or trainer.world_size == 1
        if together and isinstance(exception, SIGTERMException | KeyboardInterrupt) and trainer.global_step:
            self.save(trainer)

    def save(self, trainer: Trainer) -> None:
        saver = trainer.checkpoint_callback
        if not isinstance(saver, ModelCheckpoint) or saver.dirpath is None or getattr(trainer, "fast_dev_run", False):
            return
        path = self._path or (saver.last_model_path if saver.save_last is True else "")
        if not path:
            names = (f"{saver.dirpath}/last{f'-v{number}' if number else ''}.ckpt" for number in count())
            resumed = trainer.ckpt_path
            path = next(n for n in names if not saver.file_exists(n, trainer) or (resumed and files.same(n, resumed)))
        trainer.save_checkpoint(path, weights_only=False)
        if trainer.is_global_zero and not self._path:
            log.info("Saved step %d to %s", trainer.global_step, path)
        self._path = path
