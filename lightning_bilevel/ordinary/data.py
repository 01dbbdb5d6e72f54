"""The callback that gives a training its order of the data, and holds validation rows out of it."""

import os
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

from lightning.pytorch import Callback, Trainer

from lightning_bilevel.data.paired import PairedLoader, RepeatedBatch
from lightning_bilevel.derivatives import randomness
from lightning_bilevel.derivatives.batches import is_pair
from lightning_bilevel.derivatives.distributed.ranks import Ranks
from lightning_bilevel.ordinary.factory import Factory, Setting
from lightning_bilevel.training.folds import FoldLoader
from lightning_bilevel.training.loaders import each_loader, has_length, reshuffled
from lightning_bilevel.training.loss_context import overrides
from lightning_bilevel.training.packages import is_a
from lightning_bilevel.training.side_runs import patched

_SEED = "PL_GLOBAL_SEED"
"""The seed of the DistributedSampler that the Trainer adds."""


class DataHooks(Callback):
    """The user's hooks split their data alike under every seed. The seed acts from the end of the module's `setup`,
    since the first epoch's order is drawn before `on_train_start`.

    Attributes:
        data: What `Trainer.fit` gets as its training data.
        validation: What it gets as `val_dataloaders`.
    """

    def __init__(self, factory: Factory, setting: Setting, data: Any, holds_upper: bool) -> None:
        self.seed, self.blind = setting.seed, setting.blind
        self.holds_out, self.holds_upper = factory.holds_out, holds_upper
        self.limit, validation = factory.options.get("limit_val_batches") or None, factory.validation
        self._ranks, self._hooks, self._orders, self._has_loaded = Ranks(), ExitStack(), ExitStack(), False
        self.data, self.validation = self._holding_upper(data), self._in_folds(validation)

    def setup(self, trainer: Any, pl_module: Any, stage: str) -> None:
        self._ranks.rank, self._ranks.size = trainer.global_rank, trainer.world_size
        self._wrap(pl_module, "setup", self._then_seed)
        for hook, wrapper in (("train_dataloader", self._training), ("val_dataloader", self._validation)):
            for owner in (trainer.datamodule, pl_module):
                if owner is not None and overrides(owner, hook):
                    self._wrap(owner, hook, wrapper)
        if self.seed:
            self._orders.enter_context(reshuffled(self.data, self.seed))
            own = os.environ.get(_SEED)
            self._hooks.callback(lambda: os.environ.pop(_SEED) if own is None else os.environ.update({_SEED: own}))
            os.environ[_SEED] = str(randomness.derive_seed(own or "", self.seed) % 2**31)

    def on_train_end(self, trainer: Trainer, pl_module: Any) -> None:
        self._hooks.close()

    def release(self) -> None:
        """Once nothing reads the loaders any more."""
        self._hooks.close()
        self._orders.close()

    def _wrap(self, owner: Any, hook: str, wrapper: Callable[..., Any]) -> None:
        own = getattr(owner, hook)
        self._hooks.enter_context(patched(owner, **{hook: lambda *args, **kwargs: wrapper(own, *args, **kwargs)}))

    def _then_seed(self, own: Callable[..., None], *args: Any, **kwargs: Any) -> None:
        own(*args, **kwargs)
        randomness.seed_host(self.seed)

    def _training(self, own: Callable[[], Any]) -> Any:
        if self._has_loaded:  # It may draw other rows for each epoch.
            return self._holding_upper(own())
        with randomness.seeded(0):
            loaders, self._has_loaded = own(), True
        if self.seed:
            self._orders.enter_context(reshuffled(loaders, self.seed))
        return self._holding_upper(loaders)

    def _validation(self, own: Callable[[], Any]) -> Any:
        with randomness.seeded(0):
            return self._in_folds(own())

    def _in_folds(self, loaders: Any) -> Any:
        if not self.holds_out or loaders is None or is_a(loaders, "CombinedLoader"):
            return loaders
        parts = [FoldLoader(loader, self._ranks, self.limit) for loader in each_loader(loaders)]
        parts = [part.searched() for part in parts] if self.blind else parts
        return parts[0] if len(parts) == 1 else parts

    def _holding_upper(self, loaders: Any) -> Any:
        """A training of y alone does not look at the upper batches, so the first stands for all."""
        if self.holds_upper and isinstance(loaders, PairedLoader):
            loaders.hold_upper()
        elif self.holds_upper and is_pair(loaders) and has_length(loaders["upper"]):
            return {**loaders, "upper": RepeatedBatch(loaders["upper"])}
        return loaders
