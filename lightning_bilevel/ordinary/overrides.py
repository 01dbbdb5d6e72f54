"""The rate, the weight decay and dropout of a module that has no argument for them."""

import re
from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from typing import Any, NamedTuple

from lightning.pytorch import Callback, Trainer
from torch import nn

from lightning_bilevel.ordinary.paths import assign
from lightning_bilevel.training.side_runs import patched

RATE, DECAY, DROPOUT = "optimizer.lr", "optimizer.weight_decay", "dropout"
OVERRIDES = {RATE: r"lr|learning_?rate", DECAY: r"wd|weight_?decay", DROPOUT: r"(p_)?drop(out)?(_?(p|prob|rate))?"}
"""Each name, and those under which a module may hold the same value."""
_DROPOUTS = (nn.Dropout, nn.Dropout1d, nn.Dropout2d, nn.Dropout3d, nn.AlphaDropout, nn.FeatureAlphaDropout)
_MOST_DROPOUT = 0.95


class Own(NamedTuple):
    """One of the three as the user has it.

    Attributes:
        value: The one that stands for all groups or layers.
        uniform: Whether all of them have it, apart from those with zero.
    """

    value: float
    uniform: bool

    def holders(self, module: Any, name: str) -> list[str]:
        """The attributes and the entries of `hparams` that look like its source."""
        places = {**vars(module), **{f"hparams.{key}": item for key, item in module.hparams.items()}}
        named = (place for place in places if re.fullmatch(OVERRIDES[name], place.removeprefix("hparams."), re.I))
        return [place for place in named if type(places[place]) in (int, float) and places[place] == self.value]


class RateSetByHand(Exception):
    """A hook wrote a rate while it was scaled. Nothing tells whether the new one was derived from the old."""


def read_own(trainer: Trainer, module: nn.Module) -> dict[str, Own]:
    """Those that the fit has. The rate is the one that its schedule is a multiple of."""
    groups, given = _groups(trainer), trainer.optimizers[0].defaults if trainer.optimizers else {}
    found = {
        RATE: [rate for group in groups if (rate := group.get("max_lr", group.get("initial_lr", group.get("lr"))))],
        DECAY: [group["weight_decay"] for group in groups if "weight_decay" in group],
        DROPOUT: [getattr(layer, key) for layer, key in _dropouts(module)],
    }
    own = {}
    for name, values in ((name, list(map(float, values))) for name, values in found.items() if values):
        used, argument = [value for value in values if value] or [0.0], given.get(name.removeprefix("optimizer."))
        first = max(used) if name == DROPOUT else float(argument) if argument in used else used[0]
        own[name] = Own(first, len(set(used)) == 1)
    return own


def set_dropout(module: nn.Module, value: float) -> None:
    """The layers keep their ratios. Where all have zero, all get the value."""
    layers = list(_dropouts(module))
    most = max((getattr(layer, key) for layer, key in layers), default=0)
    for layer, key in layers:
        setattr(layer, key, min(value * (getattr(layer, key) / most if most else 1), _MOST_DROPOUT))


def hold(module: Any, values: Mapping[str, float], own: Mapping[str, Own]) -> None:
    """Give a new module its dropout, and make its `hparams` say what it will train under."""
    for name, value in values.items():
        for place in own[name].holders(module, name) if own[name].uniform else ():
            assign(module, place, value)
    if DROPOUT in values:
        set_dropout(module, values[DROPOUT])


class Overrides(Callback):
    """Multiplies every rate by one factor, for each step of an optimiser.

    A scheduler always finds the rates that it left, so that any schedule keeps its shape. If `shown`, the scaled rates
    also stand during the hooks around a step, where `LearningRateMonitor` reads them.

    Attributes:
        found: The module's values before this callback changed any.
    """

    def __init__(self, values: Mapping[str, float], shown: bool) -> None:
        self.values, self.shown = values, shown
        self.found: dict[str, Own] = {}
        self._factor = 1.0
        self._rates: list[tuple[Any, float]] = []
        self._stack = ExitStack()

    def on_fit_start(self, trainer: Trainer, pl_module: Any) -> None:
        self.found, values = read_own(trainer, pl_module), self.values
        if DROPOUT in values:  # For layers that `setup` built.
            set_dropout(pl_module, values[DROPOUT])
        for group in (group for group in _groups(trainer) if DECAY in values and "weight_decay" in group):
            own = self.found[DECAY].value
            group["weight_decay"] = values[DECAY] * (group["weight_decay"] / own if own else 1)
        if RATE in values and values[RATE] != self.found[RATE].value:
            self._factor, step = values[RATE] / self.found[RATE].value, trainer.strategy.optimizer_step

            def step_and_restore(*args: Any, **kwargs: Any) -> Any:
                result = step(*args, **kwargs)
                self._restore(trainer)
                return result

            self._stack.enter_context(patched(trainer.strategy, optimizer_step=step_and_restore))

    def on_train_start(self, trainer: Trainer, *_: Any, **__: Any) -> None:
        if self.shown:
            self.on_before_optimizer_step(trainer)

    on_train_epoch_start = on_train_batch_start = on_train_batch_end = on_train_start

    def on_before_optimizer_step(self, trainer: Trainer, *_: Any) -> None:
        if self._factor != 1 and not self._rates:
            for group in _groups(trainer):
                self._rates.append((group["lr"], scaled := float(group["lr"]) * self._factor))
                group["lr"] = scaled

    def on_train_epoch_end(self, trainer: Trainer, pl_module: Any) -> None:
        self._restore(trainer)

    def on_fit_end(self, trainer: Trainer, pl_module: Any) -> None:
        self._stack.close()

    def _restore(self, trainer: Trainer) -> None:
        if self._rates and [group["lr"] for group in _groups(trainer)] != [scaled for _, scaled in self._rates]:
            raise RateSetByHand
        for group, (own, _) in zip(_groups(trainer), self._rates, strict=False):
            group["lr"] = own
        self._rates = []


def _groups(trainer: Trainer) -> list[dict[str, Any]]:
    return [group for optimizer in trainer.optimizers for group in optimizer.param_groups]


def _dropouts(module: nn.Module) -> Iterator[tuple[nn.Module, str]]:
    for layer in module.modules():
        if isinstance(layer, _DROPOUTS):
            yield layer, "p"
        elif isinstance(layer, nn.RNNBase | nn.MultiheadAttention) and layer.dropout:
            yield layer, "dropout"
