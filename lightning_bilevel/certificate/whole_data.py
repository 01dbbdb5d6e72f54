"""Each level's batches as the losses get them, from what `Trainer.fit` takes."""

from collections.abc import Iterable
from itertools import islice
from typing import Any

from lightning.pytorch import LightningDataModule, LightningModule
from torch import Tensor

from lightning_bilevel.data.paired import BilevelDataModule, NoData
from lightning_bilevel.derivatives.batches import is_pair, pair_up
from lightning_bilevel.derivatives.blocks import Level
from lightning_bilevel.errors import SetupError
from lightning_bilevel.training.loaders import each_loader
from lightning_bilevel.training.loss_context import BatchTransfer, overrides


def each_level(module: Any, upper: Any, lower: Any, transfer: BatchTransfer, limit: int | None) -> dict[Level, Any]:
    """Empty without data. `upper` may also be a pair of loaders, or a DataModule or a module that makes them."""
    takes_validation = hasattr(module, "_validation_loader")  # A `BilevelAdapter`, whose hooks get no pairs.
    if lower is None and isinstance(upper, LightningDataModule | LightningModule):
        upper, lower = _loaders(upper, takes_validation)
    elif lower is None and is_pair(upper):
        upper, lower = pair_up(upper)
    uppers = _taken(upper, "upper", limit)
    if lower is upper:  # Its batches serve both levels, or are pairs.
        pairs = [pair_up(transfer(batch)) for batch in uppers]
        return {"upper": [pair[0] for pair in pairs], "lower": [pair[1] for pair in pairs]}
    batches: dict[Level, list[Any]] = {"upper": uppers, "lower": _taken(lower, "lower", limit)}
    if takes_validation or not transfer.has_hooks:
        return {level: [transfer(batch, level == "upper") for batch in batches[level]] for level in batches}
    first = {level: next(iter(own), None) for level, own in batches.items()}
    return {level: [transfer(first | {level: batch})[level] for batch in batches[level]] for level in batches}


def _loaders(data: Any, takes_validation: bool) -> tuple[Any, Any]:
    if isinstance(data, LightningDataModule):  # A module's own `setup` may build its parameters anew.
        data.prepare_data()
        data.setup("fit")
    if isinstance(data, BilevelDataModule):
        return data.upper_batches(), data.lower_batches()
    if isinstance(loaders := data.train_dataloader(), NoData):
        return None, None
    if takes_validation and not is_pair(loaders) and overrides(data, "val_dataloader"):
        return each_loader(data.val_dataloader())[0], loaders
    return pair_up(loaders)


def _taken(batches: Any, level: Level, limit: int | None) -> list[Any]:
    if batches is None:
        return []
    if isinstance(batches, Tensor | dict) or not isinstance(batches, Iterable):
        raise SetupError(f"`{level}` got {type(batches).__name__}. Pass an iterable of batches: a loader or `[batch]`.")
    if not (taken := list(islice(batches, limit))):
        raise SetupError(f"`{level}` gave no batch. Pass at least one, or None for a loss without data.")
    return taken
