"""The values that `learn` names: where a module keeps each, and its place in x."""

import math
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from operator import attrgetter
from typing import Any

import torch
from lightning.pytorch import LightningModule
from torch import Tensor, nn

from lightning_bilevel.errors import SetupError, listing, quoted
from lightning_bilevel.ordinary.building import Rebuilder, holds

Learn = str | Iterable[str] | Mapping[str, tuple[float, float] | None]
"""Names, or a dict that gives each its bounds."""


@dataclass(frozen=True)
class Learned:
    """One value.

    Attributes:
        paths: The parameter, or else the buffers and attributes, that hold it.
        in_hparams: Whether `hparams` holds it too.
        logarithmic: Whether x is its logarithm. That is so for a positive value that is no parameter.
    """

    name: str
    paths: tuple[str, ...]
    in_hparams: bool
    logarithmic: bool
    bounds: tuple[float, float]

    def parameter(self, module: nn.Module) -> nn.Parameter | None:
        first = attrgetter(self.paths[0])(module) if self.paths else None
        return first if isinstance(first, nn.Parameter) else None

    def read(self, module: LightningModule) -> Tensor:
        held = attrgetter(self.paths[0])(module) if self.paths else module.hparams[self.name]
        if isinstance(held, Tensor):
            return held.detach()
        like = next((weight for weight in module.parameters() if weight.is_floating_point()), torch.empty(0))
        return torch.tensor(held, dtype=torch.promote_types(like.dtype, torch.float32), device=like.device)

    def write(self, module: LightningModule, value: Tensor) -> None:
        """Each place keeps its type."""
        for owner, key in self._places(module):
            held = owner[key] if isinstance(owner, Mapping) else getattr(owner, key)
            if isinstance(held, Tensor) and not isinstance(owner, Mapping):
                held.data = value.detach().to(held, copy=True)
            else:
                plain = value.detach().to(held, copy=True) if isinstance(held, Tensor) else value.tolist()
                _put(owner, key, tuple(plain) if isinstance(held, tuple) else plain)

    @contextmanager
    def bound(self, module: LightningModule, value: Tensor) -> Iterator[None]:
        """In here the module computes with `value` and its graph."""
        own = self.parameter(module)
        places = [] if own is value else list(self._places(module))
        saved = [owner[key] if isinstance(owner, Mapping) else getattr(owner, key) for owner, key in places]
        try:
            for owner, key in places:
                # torch registers no view as a parameter, and puts nothing but a parameter in the place of one.
                _put(owner, key, value.view_as(value) if own is None else nn.Parameter(value, requires_grad=False))
            yield
        finally:
            for (owner, key), held in zip(places, saved, strict=True):
                _put(owner, key, held)

    def to_x(self, value: Tensor) -> Tensor:
        return value.log() if self.logarithmic else value.clone()

    def from_x(self, x: Tensor) -> Tensor:
        return x.exp() if self.logarithmic else x

    def _places(self, module: LightningModule) -> Iterator[tuple[Any, str]]:
        for path, _, key in (path.rpartition(".") for path in self.paths):
            yield module.get_submodule(path), key
        if self.in_hparams:
            yield module.hparams, self.name


def _put(owner: Any, key: str, value: Any) -> None:
    if isinstance(owner, Mapping):
        owner[key] = value  # type: ignore[index]
    else:
        setattr(owner, key, value)


def find_learned(module: LightningModule, learn: Learn) -> list[Learned]:
    named = learn if isinstance(learn, Mapping) else dict.fromkeys([learn] if isinstance(learn, str) else learn)
    return [_find(module, name, bounds) for name, bounds in named.items()]


def _find(module: LightningModule, name: str, bounds: Any) -> Learned:
    tensors = dict(module.named_buffers(remove_duplicate=False)) | dict(module.named_parameters(remove_duplicate=False))
    if name not in tensors and name not in module.hparams:
        numbers = [key for key, value in module.hparams.items() if _as_numbers(value) is not None]
        raise SetupError(
            f"`learn` names {quoted(name)}, but {type(module).__name__} has no such parameter, buffer or entry of "
            f"`hparams` once it is built. It has {listing([*numbers, *tensors])}."
        )
    argument = _as_numbers(module.hparams.get(name))
    value = tensors.get(name, argument)
    if value is None or not value.is_floating_point():
        raise no_gradient([name])
    paths = [name] if name in tensors or holds(vars(module).get(name), value) else []
    if name not in tensors:
        with suppress(Exception):  # A module that cannot be built again has only the places of this name.
            paths = list(dict.fromkeys(Rebuilder(module).followers(name) + paths))
    if parameters := [path for path in paths if isinstance(tensors.get(path), nn.Parameter)]:
        paths = parameters[:1]
    for path, _, key in (path.rpartition(".") for path in paths):
        bounds = bounds or getattr(module.get_submodule(path), "learnable_bounds", {}).get(key)
    low, high = _checked(name, value, (-math.inf, math.inf) if bounds is None else bounds)
    return Learned(name, tuple(paths), holds(argument, value), bool((value > 0).all()) and not parameters, (low, high))


def _as_numbers(value: Any) -> Tensor | None:
    with suppress(TypeError, ValueError, RuntimeError):
        numbers = torch.as_tensor(value)
        return (
            None if numbers.dtype == torch.bool or not numbers.numel() else torch.as_tensor(value, dtype=torch.float64)
        )
    return None


def _checked(name: str, value: Tensor, bounds: Any) -> tuple[float, float]:
    ends = _as_numbers(bounds)
    if (
        ends is None
        or ends.shape != (2,)
        or not ((ends[0] <= value.min().item() + 1e-7) and (value.max().item() - 1e-7 <= ends[1]))
    ):
        raise SetupError(
            f"`learn` got {quoted(bounds)} for `{name}`. Pass `(low, high)` around its own value, or None."
        )
    return ends[0].item(), ends[1].item()


def no_gradient(names: list[str], why: str = "") -> SetupError:
    return SetupError(
        f"The loss of `training_step` has no gradient for {listing(names)}{why}, so it cannot be learned. Move it to "
        "`search`. For dropout, label smoothing and a cross-entropy's class weights, `lightning_bilevel.learnable` "
        "has forms with a gradient."
    )
