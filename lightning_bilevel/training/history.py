"""What a refit and a certificate need of a module's past: where it started, and where and how long it trained."""

import math
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from torch import Tensor
from torch.nn.parameter import is_lazy

from lightning_bilevel.derivatives.blocks import Block, listed
from lightning_bilevel.derivatives.buffers import preserving_modes
from lightning_bilevel.derivatives.distributed import sharding
from lightning_bilevel.derivatives.survey import norm_buffers
from lightning_bilevel.errors import SetupError
from lightning_bilevel.training.copying import Blueprint, copy_module
from lightning_bilevel.training.device_config import DeviceConfig


class History:
    """Keeps a copy, in host memory, of this process's y and the norm layers' statistics from before any training.

    Attributes:
        thawed: Where a fit froze or unfroze parameters, the names of all that it ever trained.
        schedule: What the module's own schedulers may ask of a Trainer: the fit's `max_epochs`, and `validates`.
    """

    def __init__(self) -> None:
        self.steps = 0
        self.thawed: frozenset[str] = frozenset()
        self.fitted: DeviceConfig | None = None
        self.blueprint: Blueprint | None = None
        self.schedule: dict[str, Any] = {}
        self._modes: dict[str, bool] = {}
        self._awaited: dict[str, Tensor] | None = None
        self._first_x: dict[str, Tensor] | None = None
        self._start: dict[str, Tensor] | None = None
        self._trained = False

    @staticmethod
    def of(module: Any) -> "History":
        """The module's own, made at the first call."""
        history: History = vars(module).setdefault("_history", History())
        return history

    def receive(self, module: Any) -> None:
        """Call once `configure_model` has run."""
        if self._awaited is not None:
            _assign(module, self._awaited)
            self._awaited = None

    def before_training(self, module: Any) -> None:
        """Call before a fit, and before trained weights are loaded. Only the first call counts."""
        if not self._trained:
            self._note_start(module)
            self._trained = True

    def before_loading(self, module: Any) -> None:
        """Weights of unknown origin may be trained, as after `ddp_spawn`, or be the start of a coming fit."""
        if self._start is None:
            self._note_start(module)

    def note_modes(self, module: Any) -> None:
        self._modes = {_plain(name): layer.training for name, layer in module.named_modules()}

    @contextmanager
    def as_fitted(self, module: Any) -> Iterator[None]:
        """Each layer in the mode in which the latest fit left it. A user calls `eval()` to score a module."""
        with preserving_modes(module):
            self._set_modes(module)
            yield

    def _set_modes(self, module: Any) -> None:
        for name, layer in module.named_modules():
            layer.training = self._modes.get(_plain(name), layer.training)

    def schedule_options(self, steps: int) -> dict[str, Any]:
        """For the Trainer of a refit of so many steps."""
        options: dict[str, Any] = {} if self.schedule.get("validates") else {"limit_val_batches": 0}
        if (epochs := self.schedule.get("max_epochs") or 0) > 0:
            options["max_epochs"] = math.ceil(epochs * steps / (self.steps or steps))
        return options

    def _note_start(self, module: Any) -> None:
        self.note_modes(module)
        self._start = _copy(module, lower := _lower_names(module))
        upper = _names(module, listed(module.upper_parameters(), "upper_parameters")) if lower else ()
        self._first_x = _copy(module, upper)

    def include(self, module: Any, names: Iterable[str]) -> None:
        """Call when parameters were frozen or unfrozen, before any of those named has moved for the first time."""
        self.thawed |= set(map(_plain, names))
        upper = _names(module, listed(module.upper_parameters(), "upper_parameters"))
        self._start = _copy(module, self.thawed - upper - (self._start or {}).keys()) | (self._start or {})

    def share(self, module: Any, block: Block, vector: Tensor) -> None:
        """Where the start equals a `vector` that is kept anyway and never changed, let go of the copy."""
        if self._start and type(vector) is Tensor and vector.is_cpu:
            names = {id(tensor): name for name, tensor in _tensors(module).items()}
            for parameter, view in zip(block.parameters, block.unflatten(vector), strict=True):
                own = self._start.get(name := names.get(id(parameter), ""))
                if own is not None and own.dtype == view.dtype and own.equal(view):
                    self._start[name] = view

    def start_of(self, module: Any, block: Block) -> Tensor:
        names = {id(tensor): name for name, tensor in _tensors(module).items()}
        start = (self._first_x or {}) | (self._start or {})
        return block.flatten([start.get(names.get(id(p), ""), p.detach()).to(p.device) for p in block.parameters])

    def untrained_copy(self, module: Any) -> Any:
        """The same x, with y back at its start. The copy of a sharded module gets its weights once it is sharded."""
        start = self._start or {}
        if not sharding.sharded_layers(module):
            twin = copy_module(module, {id(start): start})
            _assign(twin, start)
        elif self.blueprint is None:
            raise SetupError("A sharded module cannot be copied. Call `fully_shard` in `configure_model`, not before.")
        else:
            sharding.reshard(sharding.sharded_layers(module))
            twin = self.blueprint.build()
            twin._history = History()
            twin._history._awaited = {name: sharding.local(t) for name, t in _tensors(module).items()} | start
        for name, tensor in _tensors(twin).items():
            if name in self.thawed:
                tensor.requires_grad_()
        History.of(twin).steps = 0
        self._set_modes(twin)
        return twin


def device_config_of(module: Any) -> DeviceConfig:
    return DeviceConfig.of(module, History.of(module).fitted)


def _plain(name: str) -> str:
    """Compiling and pruning rename a parameter."""
    return name.replace("_orig_mod.", "").removesuffix("_orig")


def _tensors(module: Any) -> dict[str, Tensor]:
    return {_plain(name): tensor for name, tensor in (*module.named_buffers(), *module.named_parameters())}


def _names(module: Any, parameters: Iterable[Tensor]) -> set[str]:
    chosen = set(map(id, parameters))
    return {name for name, tensor in _tensors(module).items() if id(tensor) in chosen}


def _lower_names(module: Any) -> set[str]:
    try:
        lower = listed(module.lower_parameters(), "lower_parameters")
    except (SetupError, AttributeError):  # A module that builds its parameters in `setup` has none yet.
        return set()
    return _names(module, lower) | set(map(_plain, norm_buffers(module)))


def _copy(module: Any, names: Iterable[str]) -> dict[str, Tensor]:
    tensors = _tensors(module)
    real = (name for name in names if name in tensors and not (is_lazy(tensors[name]) or tensors[name].is_meta))
    return {name: sharding.local(tensors[name]).to("cpu", copy=True) for name in real}


def _assign(module: Any, values: dict[str, Tensor]) -> None:
    tensors = _tensors(module)
    for name, value in values.items():
        if (tensor := tensors.get(_plain(name))) is not None:
            sharding.local(tensor).copy_(value)
