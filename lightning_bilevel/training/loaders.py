"""A fit's training data, read one level at a time and outside its loop."""

from collections.abc import Iterable, Iterator, Mapping, Sized
from contextlib import ExitStack, contextmanager
from itertools import islice
from typing import Any

import torch
from lightning.pytorch import Trainer
from lightning.pytorch.utilities import CombinedLoader
from torch.utils.data import DataLoader, DistributedSampler

from lightning_bilevel.data.paired import NoData, PairedLoader, RepeatedBatch
from lightning_bilevel.derivatives.batches import is_pair, pair_up
from lightning_bilevel.derivatives.blocks import Level
from lightning_bilevel.derivatives.distributed.ranks import Ranks
from lightning_bilevel.derivatives.randomness import derive_seed
from lightning_bilevel.errors import SetupError
from lightning_bilevel.training.folds import ALL, FoldLoader
from lightning_bilevel.training.loss_context import BatchTransfer, overrides
from lightning_bilevel.training.packages import is_a


class Loaders:
    """The loaders of a Trainer that is fitting. Under DDP each process gets the shard that it trains on.

    Attributes:
        validation: The loader of the upper data where the training loaders serve only the lower ones, or None.
        limit: The batches to take from that loader, as a number or a fraction. None means all.
        folds: Those of the upper rows to serve.
    """

    def __init__(self, trainer: Trainer) -> None:
        self._trainer = trainer
        source: Any = trainer.train_dataloader
        if is_pair(source):
            source = {level: one.loader if isinstance(one, RepeatedBatch) else one for level, one in source.items()}
        self._source: Any = source
        self.validation: Any = getattr(trainer.lightning_module, "_validation_loader", None)
        self.limit: float | None = None
        self.folds = ALL
        self._part: tuple[Any, FoldLoader | None] = None, None
        self._generators = [(generator, generator.initial_seed()) for generator in own_generators(self._source)]
        place = trainer.precision_plugin, trainer.strategy.root_device
        self._transfer = BatchTransfer(trainer.lightning_module, trainer.datamodule, *place)  # type: ignore[attr-defined]

    def is_paired(self) -> bool:
        """Whether the training loaders name the levels, or there are no data."""
        return is_pair(self._source) or isinstance(self._source, PairedLoader | NoData)

    def find_validation(self, given: Any = None, index: int = 0) -> Any:
        """One of the fit's validation loaders, also if its validation loop is turned off, or None."""
        trainer, found = self._trainer, self._trainer.val_dataloaders
        for owner in (trainer.datamodule, trainer.lightning_module):  # type: ignore[attr-defined]
            if found is None and given is None and owner is not None and overrides(owner, "val_dataloader"):
                found = owner.val_dataloader()
        return next(iter(each_loader(given if found is None else found)[index:]), None)

    def first_batch(self) -> Any:
        """Of the first training loader, where those are not paired."""
        return next(iter(each_loader(self._source)[0]), None)

    def batches(self, level: Level, limit: int | None = None) -> Iterator[Any]:
        """One pass, as the losses get it: on the device, in the Trainer's precision, and through the user's hooks.

        A loader without a length may never end, so it gives no more batches than the fit may take.
        """
        loader = self._loader(level)
        limit = self._most_batches(loader) if limit is None else limit
        # The user's hooks expect a pair.
        other: Level = "lower" if level == "upper" else "upper"
        paired = self._transfer.has_hooks and self.is_paired() and self.has_data()
        companion = next(self._raw(other), None) if paired else None
        count, validating = 0, level == "upper" and self.validation is not None and not paired
        for batch in islice(self._raw(level), limit):
            count += 1
            moved = self._transfer({level: batch, other: companion} if paired else batch, validating)
            yield pair_up(moved)[level == "lower"]
        if not count:
            raise SetupError(
                f"The {level} loader gave no batch when it was read again. Pass a loader that can be iterated more "
                "than once, rather than a generator."
            )

    def upper_part(self) -> FoldLoader | None:
        """The upper rows in folds. None without data, and for several loaders side by side."""
        if (loader := self._loader("upper")) is not self._part[0]:
            rows = loader.upper_loader() if isinstance(loader, PairedLoader) else loader
            ranks, is_one = Ranks.of(self._trainer), each_loader(rows) == [rows]
            limit = self.limit if loader is self.validation and self.limit else self._most_batches(loader)
            part = FoldLoader.around(rows, ranks, limit)
            self._part = loader, part if is_one and self.has_data() else None
        return self._part[1]

    def has_data(self) -> bool:
        return not isinstance(self._source, NoData)

    def rewind(self) -> None:
        """Put the loaders' own random generators back to their seeds."""
        for generator, seed in self._generators:
            generator.manual_seed(seed)

    @contextmanager
    def undisturbed(self) -> Iterator[None]:
        """For a pass in the middle of a fit, after which the loaders shuffle as they would have."""
        states = [generator.get_state() for generator, _ in self._generators]
        try:
            yield
        finally:
            for (generator, _), state in zip(self._generators, states, strict=True):
                generator.set_state(state)

    def _most_batches(self, loader: Any) -> int | None:
        return None if has_length(loader) or self._trainer.max_steps <= 0 else self._trainer.max_steps

    def _loader(self, level: Level) -> Any:
        if level == "upper" and self.validation is not None:
            return self.validation
        return self._source[level] if is_pair(self._source) else self._source

    def _raw(self, level: Level) -> Iterator[Any]:
        source: Iterable[Any] = self._loader(level)
        is_validation = level == "upper" and self.validation is not None
        if level == "upper" and (is_validation or self.folds != ALL) and (part := self.upper_part()) is not None:
            return iter(part.of(self.folds))
        if isinstance(source, PairedLoader):
            return source.one_pass(level)
        if isinstance(source, NoData):
            return islice(iter(source), 1)
        self.rewind()
        for sampler in _samplers(self._source):
            if hasattr(sampler, "set_epoch"):
                sampler.set_epoch(0)
        if isinstance(source, Mapping | list | tuple) and each_loader(source) != [source]:
            return (batch for batch, _, _ in iter(CombinedLoader(source, "max_size_cycle")))
        return iter(source)


@contextmanager
def reshuffled(loaders: Any, seed: int) -> Iterator[None]:
    """Another order for the loaders that do not follow the global generator."""
    loaders = [loader.loader if isinstance(loader, RepeatedBatch) else loader for loader in each_loader(loaders)]
    with ExitStack() as stack:
        for loader in loaders:
            if isinstance(loader, PairedLoader):
                loader.reshuffle(seed)
            for generator in own_generators(loader):
                stack.callback(generator.set_state, generator.get_state())
                generator.manual_seed(derive_seed(generator.initial_seed(), seed))
            for sampler in (sampler for sampler in _samplers(loader) if isinstance(sampler, DistributedSampler)):
                stack.callback(setattr, sampler, "seed", sampler.seed)
                sampler.seed = derive_seed(sampler.seed, seed)
        yield


def each_loader(loaders: Any) -> list[Any]:
    """The loaders in a list or a dict of them. A list of batches is one loader."""
    if is_a(loaders, "CombinedLoader"):
        return list(loaders.flattened)
    if isinstance(loaders, Mapping):
        return [loader for inner in loaders.values() for loader in each_loader(inner)]
    if isinstance(loaders, list | tuple) and all(isinstance(inner, DataLoader | FoldLoader) for inner in loaders):
        return list(loaders)
    return [] if loaders is None else [loaders]


def _samplers(loaders: Any) -> list[Any]:
    holders = [holder for loader in each_loader(loaders) for holder in (loader, getattr(loader, "batch_sampler", None))]
    return list({id(sampler): sampler for sampler in (getattr(holder, "sampler", None) for holder in holders)}.values())


def own_generators(loaders: Any) -> Iterable[torch.Generator]:
    found = (getattr(holder, "generator", None) for holder in (*each_loader(loaders), *_samplers(loaders)))
    return {id(generator): generator for generator in found if isinstance(generator, torch.Generator)}.values()


def has_length(loader: Any) -> bool:
    try:
        return isinstance(loader, Sized) and len(loader) >= 0
    except (TypeError, NotImplementedError):
        return False
