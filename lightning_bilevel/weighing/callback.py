"""The callback that learns the weights, a few dozen times in the user's own training."""

import copy
import math
from contextlib import ExitStack
from itertools import islice
from typing import Any

import torch
from lightning.pytorch import Callback, Trainer
from torch import Tensor
from torch.utils.data import DataLoader, IterableDataset

from lightning_bilevel.derivatives import randomness
from lightning_bilevel.derivatives.distributed.ranks import Ranks
from lightning_bilevel.errors import SetupError, check_choice
from lightning_bilevel.ordinary.adapter import NO_VALIDATION
from lightning_bilevel.ordinary.steps import UpperLoss, split_loader_index
from lightning_bilevel.training.folds import FoldLoader
from lightning_bilevel.training.loaders import Loaders
from lightning_bilevel.training.packages import for_any_trainer, is_a
from lightning_bilevel.training.side_runs import patched
from lightning_bilevel.weighing.influence import Influence
from lightning_bilevel.weighing.rows import IndexedData
from lightning_bilevel.weighing.scoring import Scorer
from lightning_bilevel.weighing.streams import StreamedData
from lightning_bilevel.weighing.weights import Weights

_ROUNDS, _VALIDATION_ROWS = {False: 30, True: 16}, {False: 0.25, True: 0.05}
"""By whether there are groups: the rounds, and the validation rows of each over the rows trained on since the last."""
_LEAST_BATCHES, _UNKNOWN_LENGTH = 4, 3000
_LOGGED_SHARES = 50
_ONE_LOADER = 'Only one training loader can be weighed. Pass it bare, or a ConcatDataset and `groups="datasets"`.'


class DataWeighting(Callback):
    """Learns how often to draw each training sample or group, so that the validation loss falls.

    It replaces the sampler of the training loader, and gives no verdict. The validation loss is then flattered.

    Args:
        groups: As for `weigh`.
        monitor: The logged validation loss to follow. None means the evident one.
        mode: "min" or "max", for `monitor`.
        upper_loss: Another loss to follow: a logged name, or a function of the module and a batch.
    """

    def __init__(
        self, groups: Any = None, monitor: str | None = None, mode: str | None = "min", upper_loss: UpperLoss = None
    ) -> None:
        check_choice("mode", mode, (None, "min", "max"))
        self._groups, self._objective = groups, (monitor, mode, upper_loss)
        self._saved: dict[str, Any] | None = None
        self._stack = ExitStack()
        self.data: Any = None
        for_any_trainer(self)

    @property
    def weights(self) -> Tensor:
        """The weight of each training sample, with a mean of 1. For streams, of each source."""
        return self.data.weights / self.data.weights.mean()  # type: ignore[no-any-return]

    @property
    def shares(self) -> dict[Any, float]:
        """Each group's share of the draws. It is empty without `groups`."""
        shares = self.data.unit.bincount(self.weights / len(self.weights))
        return dict(zip(self.data.keys, shares.tolist(), strict=True)) if self.data.keys else {}

    def setup(self, trainer: Trainer, pl_module: Any, stage: str) -> None:
        if stage != "fit":
            return
        if is_a(trainer.strategy, "FSDPStrategy", "ModelParallelStrategy", "DeepSpeedStrategy"):
            raise SetupError("Weighing needs the whole model in each process. Use one device, or DDP.")
        own, self.data = trainer.strategy.process_dataloader, None

        def process(loader: Any) -> Any:
            return own(self._weighed(trainer, loader) if trainer.training else loader)

        self._stack.enter_context(patched(trainer.strategy, process_dataloader=process))
        # The Trainer loads its validation data before the first epoch only if that one validates.
        self._every = trainer.check_val_every_n_epoch
        trainer.check_val_every_n_epoch = self._every and 1

    def _weighed(self, trainer: Trainer, loader: Any) -> Any:
        if getattr(type(loader), "__iter__", None) is not DataLoader.__iter__:
            raise SetupError(
                f"The weights act through a DataLoader's sampler, but the data are a {type(loader).__name__}."
            )
        if self.data is not None and trainer.train_dataloader is None:
            raise SetupError(_ONE_LOADER)
        if self.data is not None:
            self.data.use(loader)
            return self.data.loader()
        ranks, is_stream = Ranks.of(trainer), isinstance(loader.dataset, IterableDataset)
        self._seed, self._batches = ranks.on_first(lambda: int(torch.randint(2**62, ()))), 0
        self.data = (
            StreamedData(loader, self._groups) if is_stream else IndexedData(loader, self._groups, ranks, self._seed)
        )
        self.data.planned = trainer.max_steps * trainer.accumulate_grad_batches if trainer.max_steps > 0 else math.inf
        self.learned = Weights.start(len(self.data.mass), self.data.keys is not None)
        if self._saved is not None:
            self.data.load_state_dict(self._saved["data"])
            self.learned, (self._seed, self._batches) = Weights(**self._saved["weights"]), self._saved["place"]
        self._prepare()
        self.data.weigh(self.learned.factors())
        return self.data.loader()

    def _prepare(self) -> None:
        """For a subclass, before the first draw."""

    def on_train_start(self, trainer: Trainer, pl_module: Any) -> None:
        trainer.check_val_every_n_epoch = self._every
        if not isinstance(trainer.train_dataloader, DataLoader):
            raise SetupError(_ONE_LOADER)
        batches = trainer.estimated_stepping_batches * trainer.accumulate_grad_batches
        self._planned = batches if 0 < batches < math.inf else _UNKNOWN_LENGTH
        # Early stopping may end a fit long before its plan, so no epoch goes without a round.
        interval = min(self._planned / _ROUNDS[self.learned.is_grouped], trainer.num_training_batches)
        self._interval = max(int(interval), _LEAST_BATCHES)
        self.influence = Influence(trainer, *self._objective)
        self.scorer = Scorer(self.influence, self.data, Ranks.of(trainer), trainer.is_global_zero)
        self._validation = self._find_validation(trainer)
        saved, self._saved = self._saved, None
        with self.influence.session(self._seed):
            self.influence.aim(islice(self._validation, 1))
            self.scorer.probe()
            if saved is None and not self.learned.is_grouped and self._screens():
                self.learned.is_broken |= self.scorer.broken()
                self.data.weigh(self.learned.factors())
        if saved is not None and len(saved["random"]) == trainer.world_size:
            for source, state in zip(
                randomness.torch_sources(pl_module.device), saved["random"][trainer.global_rank], strict=False
            ):
                source.set_state(state.cpu())

    def _screens(self) -> bool:
        """A loss that is not finite would ruin the training. A pass to find it pays only in one of an epoch or more."""
        return self._planned >= len(self.data)

    def _find_validation(self, trainer: Trainer) -> FoldLoader:
        found = Loaders(trainer).find_validation(index=split_loader_index(self._objective[0])[1])
        if found is None:
            raise SetupError(NO_VALIDATION)
        return FoldLoader.around(found, Ranks.of(trainer), trainer.limit_val_batches or None)

    def on_train_batch_end(self, trainer: Trainer, pl_module: Any, outputs: Any, batch: Any, batch_idx: int) -> None:
        self._batches += 1
        self.data.advance(batch_idx, batch_idx + 1 == trainer.num_training_batches)
        if self._batches % self._interval == 0 and self._batches < self._planned:
            self._round(trainer, self._batches // self._interval)

    def _round(self, trainer: Trainer, number: int) -> None:
        rows = _VALIDATION_ROWS[self.learned.is_grouped] * self._interval * self.data.batch_size
        with self.influence.session(randomness.derive_seed(self._seed, number, trainer.global_rank)):
            self.influence.aim(self._validation.sample(math.ceil(rows), self.data.batch_size, number))
            units, influence, hardness = self.scorer.round(number, self._interval, self._seed)
        visits = self._planned / self._interval * len(units) / len(self.data.mass)
        self.learned.step(units, influence, hardness, self.data.mass, visits)
        self.data.weigh(self.learned.factors())
        if trainer.is_global_zero:
            self._log(trainer)

    def _log(self, trainer: Trainer) -> None:
        weights, shares = self.weights, self.shares if len(self.data.keys or ()) <= _LOGGED_SHARES else {}
        figures = {f"weigh/share/{key}": share for key, share in shares.items()}
        figures["weigh/effective_sample_size"] = float(weights.sum() ** 2 / weights.square().sum())
        for logger in trainer.loggers:
            logger.log_metrics(figures, trainer.global_step)
            if is_a(logger, "TensorBoardLogger") and not shares:
                logger.experiment.add_histogram("weigh/weights", weights, trainer.global_step)  # type: ignore[attr-defined]

    def teardown(self, trainer: Trainer, pl_module: Any, stage: str) -> None:
        self._stack.close()

    def on_exception(self, trainer: Trainer, pl_module: Any, exception: BaseException) -> None:
        self._stack.close()

    def on_save_checkpoint(self, trainer: Trainer, pl_module: Any, checkpoint: dict[str, Any]) -> None:
        """With each process's random state, without which a resumed training would part from an unbroken one."""
        if self.data is not None:
            state: dict[str, Any] = {"data": self.data.state_dict(), "weights": copy.deepcopy(vars(self.learned))}
            state |= {"place": (self._seed, self._batches)}
            sources = randomness.torch_sources(pl_module.device)
            state["random"] = Ranks.of(trainer).gather(lambda: [source.get_state() for source in sources])
            checkpoint.setdefault("callbacks", {})[self.state_key] = state

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._saved = state_dict
