"""Each level's batches, from what `Trainer.fit` takes."""

from collections.abc import Iterable
from itertools import islice
from typing import Any

from lightning.pytorch.utilities import move_data_to_device

from lightning_bilevel.data.paired import BilevelDataModule, NoData
from lightning_bilevel.derivatives import randomness
from lightning_bilevel.derivatives.batches import is_pair, pair_up
from lightning_bilevel.training.loaders import each_loader, overrides

Batches = Iterable[Any] | None


def each_level(module: Any, data: Any, limit: int | None) -> tuple[Batches, Batches]:
    """`data` is a pair of loaders, or a DataModule or a module that makes them. Its batch hooks are applied."""
    if is_pair(data):
        return pair_up(data)
    with randomness.preserved(randomness.HOST):
        data.prepare_data()
        data.setup("fit")
        own = isinstance(data, BilevelDataModule)
        loaders = {"upper": data.upper_batches(), "lower": data.lower_batches()} if own else data.train_dataloader()
        if isinstance(loaders, NoData):
            return None, None

        def hooked(batch: Any) -> tuple[Any, Any]:
            batch = move_data_to_device(data.on_before_batch_transfer(batch, 0), module.device)
            return pair_up(data.on_after_batch_transfer(batch, 0))

        if is_pair(loaders):  # The hooks expect a pair.
            first = {level: next(iter(loader)) for level, loader in loaders.items()}
            upper = [hooked(first | {"upper": batch})[0] for batch in islice(loaders["upper"], limit)]
            return upper, [hooked(first | {"lower": batch})[1] for batch in islice(loaders["lower"], limit)]
        pairs = [hooked(batch) for batch in islice(loaders, limit)]
        upper = [batch for batch, _ in pairs]
        if hasattr(module, "_validation_loader") and overrides(data, "val_dataloader"):  # A `BilevelAdapter`.
            upper = [hooked(batch)[0] for batch in islice(each_loader(data.val_dataloader())[0], limit)]
        return upper, [batch for _, batch in pairs]
