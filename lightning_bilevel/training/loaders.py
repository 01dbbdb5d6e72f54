"""A fit's training data, read one level at a time and outside its loop."""

from collections.abc import Iterable, Iterator, Mapping, Sized
from contextlib import contextmanager
from itertools import islice
from typing import Any

import torch
from lightning.pytorch import Trainer
from lightning.pytorch.core.hooks import DataHooks

from lightning_bilevel.data.paired import NoData, PairedLoader
from lightning_bilevel.derivatives.batches import pair_up
from lightning_bilevel.derivatives.blocks import Level
from lightning_bilevel.errors import SetupError

_TRANSFER = ("on_before_batch_transfer", "transfer_batch_to_device", "on_after_batch_transfer")


class Loaders:
    """The loaders of a Trainer that is fitting. Under DDP each process gets the shard that it trains on."""

    def __init__(self, trainer: Trainer) -> None:
        self._trainer = trainer
        self._source: Any = trainer.train_dataloader
        self._each = list(self._source.values()) if isinstance(self._source, Mapping) else [self._source]
        self._generators = [(generator, generator.initial_seed()) for generator in self._own_generators()]
        sources = (trainer.datamodule, trainer.lightning_module)  # type: ignore[attr-defined]
        self._owners = [next((s for s in sources if s is not None and _overrides(s, hook)), None) for hook in _TRANSFER]

    def batches(self, level: Level, limit: int | None = None) -> Iterator[Any]:
        """One pass, as the losses get it: on the device, in the Trainer's precision, and through the user's hooks.

        A loader without a length may never end, so it gives no more batches than the fit may take.
        """
        source = self._source[level] if isinstance(self._source, Mapping) else self._source
        if limit is None and not has_length(source):
            limit = self._trainer.max_steps
        # The user's hooks expect a pair.
        other: Level = "lower" if level == "upper" else "upper"
        paired = isinstance(self._source, Mapping | PairedLoader) and any(owner is not None for owner in self._owners)
        companion = next(self._raw(other), None) if paired else None
        count = 0
        for batch in islice(self._raw(level), limit):
            count += 1
            moved = self._transfer({level: batch, other: companion} if paired else batch)
            yield pair_up(moved)[level == "lower"]
        if not count:
            raise SetupError(
                f"The {level} loader gave no batch when it was read again. Pass a loader that can be iterated more "
                "than once, rather than a generator."
            )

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

    def reshuffle(self, seed: int) -> None:
        """Change the order of a loader that does not follow the global generator."""
        for generator, first in self._generators:
            generator.manual_seed((first + seed) % 2**63)
        if isinstance(self._source, PairedLoader):
            self._source.reshuffle(seed)

    def _raw(self, level: Level) -> Iterator[Any]:
        source = self._source
        if isinstance(source, PairedLoader):
            return source.one_pass(level)
        if isinstance(source, NoData):
            return islice(iter(source), 1)
        self.rewind()
        for sampler in self._samplers():
            if hasattr(sampler, "set_epoch"):
                sampler.set_epoch(0)
        loader: Iterable[Any] = source[level] if isinstance(source, Mapping) else source
        return iter(loader)

    def _transfer(self, batch: Any) -> Any:
        trainer = self._trainer
        before, move, after = (owner or trainer.lightning_module for owner in self._owners)
        batch = before.on_before_batch_transfer(trainer.precision_plugin.convert_input(batch), 0)
        return after.on_after_batch_transfer(move.transfer_batch_to_device(batch, trainer.strategy.root_device, 0), 0)

    def _samplers(self) -> list[Any]:
        holders = [holder for loader in self._each for holder in (loader, getattr(loader, "batch_sampler", None))]
        return [getattr(holder, "sampler", None) for holder in holders]

    def _own_generators(self) -> Iterable[torch.Generator]:
        found = (getattr(holder, "generator", None) for holder in (*self._each, *self._samplers()))
        return {id(generator): generator for generator in found if isinstance(generator, torch.Generator)}.values()


def _overrides(owner: Any, hook: str) -> bool:
    return getattr(getattr(owner, hook), "__func__", None) is not getattr(DataHooks, hook)


def has_length(loader: Any) -> bool:
    try:
        return isinstance(loader, Sized) and len(loader) >= 0
    except (TypeError, NotImplementedError):
        return False
