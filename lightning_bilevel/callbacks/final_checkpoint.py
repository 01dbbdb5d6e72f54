"""The CLI's checkpoint of the last step."""

import logging
from itertools import count
from pathlib import Path

from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.callbacks import Checkpoint, ModelCheckpoint
from lightning.pytorch.utilities.exceptions import SIGTERMException

log = logging.getLogger(__name__)


class FinalCheckpoint(Checkpoint):
    """Saves `last.ckpt` beside the other checkpoints when a fit ends or is told to stop.

    As a `Checkpoint` it runs after the other callbacks, so it saves what they leave.
    """

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._save(trainer)

    def on_exception(self, trainer: Trainer, pl_module: LightningModule, exception: BaseException) -> None:
        # Saving takes every rank, and only SIGTERM stops them all at the same step.
        together = isinstance(exception, SIGTERMException) or trainer.world_size == 1
        if together and isinstance(exception, SIGTERMException | KeyboardInterrupt) and trainer.global_step:
            self._save(trainer)

    def _save(self, trainer: Trainer) -> None:
        saver = trainer.checkpoint_callback
        if not isinstance(saver, ModelCheckpoint) or saver.dirpath is None or getattr(trainer, "fast_dev_run", False):
            return
        path = saver.last_model_path if saver.save_last is True else ""
        if not path:
            names = (f"{saver.dirpath}/last{f'-v{number}' if number else ''}.ckpt" for number in count())
            resumed = Path(trainer.ckpt_path).resolve() if trainer.ckpt_path else None
            path = next(n for n in names if not saver.file_exists(n, trainer) or Path(n).resolve() == resumed)
        trainer.save_checkpoint(path, weights_only=False)
        if trainer.is_global_zero:
            log.info("Saved step %d to %s", trainer.global_step, path)
