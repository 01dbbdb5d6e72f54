"""The values that `learn` names: where a module keeps each, and its place in x."""

import math
from collections.abc import Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import dataclass
from typing import Any

import torch
from lightning.pytorch import LightningModule
from torch import Tensor, nn

from lightning_bilevel.errors import SetupError, listing, quoted
from lightning_bilevel.ordinary.building import Rebuilder, holds
from lightning_bilevel.ordinary.paths import UNKNOWN, assign, lookup

Learn = str | Iterable[str] | Mapping[str, tuple[float, float] | None]
"""Names, or a dict that gives each its bounds."""


@dataclass(frozen=True)
class Learned:
    """One value.

    Attributes:
        paths: The parameter, or else the buffers, the attributes and the entries of dicts, that hold it. An entry of
            `hparams` comes last.
        logarithmic: Whether x is its logarithm. That is so for a positive value that is no parameter.
    """

    name: str
    paths: tuple[str, ...]
    logarithmic: bool
    bounds: tuple[float, float]

    def parameter(self, module: nn.Module) -> nn.Parameter | None:
        return first if isinstance(first := lookup(module, self.paths[0]), nn.Parameter) else None

    def read(self, module: LightningModule) -> Tensor:
        if isinstance(held := lookup(module, self.paths[0]), Tensor):
            return held.detach()
        like = next((weight for weight in module.parameters() if weight.is_floating_point()), torch.empty(0))
        return torch.tensor(held, dtype=torch.promote_types(like.dtype, torch.float32), device=like.device)

    def as_given(self, module: LightningModule) -> Any:
        """In the type that a constructor took it in."""
        return held.detach() if isinstance(held := lookup(module, self.paths[-1]), Tensor) else held

    def write(self, module: LightningModule, value: Tensor) -> None:
        """Each place keeps its type."""
        for path in self.paths:
            if isinstance(held := lookup(module, path), Tensor):
                held.data = value.detach().to(held, copy=True)
            else:
                assign(module, path, tuple(value.tolist()) if isinstance(held, tuple) else value.tolist())

    @contextmanager
    def bound(self, module: LightningModule, value: Tensor) -> Iterator[None]:
        """In here the module computes with `value` and its graph."""
        own = self.parameter(module)
        saved = {} if own is value else {path: lookup(module, path) for path in self.paths}
        try:
            for path in saved:
                # torch registers no view as a parameter, and puts nothing but a parameter in the place of one.
                assign(module, path, value.view_as(value) if own is None else nn.Parameter(value, requires_grad=False))
            yield
        finally:
            for path, held in saved.items():
                assign(module, path, held)

    def nudged(self, module: LightningModule) -> AbstractContextManager[None]:
        """`bound` to a value nearby. Its entries move unequally, since a loss may divide by their sum."""
        own = self.read(module)
        share = torch.linspace(0.2, 0.4, own.numel(), device=own.device).view_as(own).to(own)
        return self.bound(module, (own.lerp(torch.full_like(own, 0.013), share)).clamp(*self.bounds))

    def to_x(self, value: Tensor) -> Tensor:
        return value.log() if self.logarithmic else value.clone()

    def from_x(self, x: Tensor) -> Tensor:
        return x.exp() if self.logarithmic else x


def find_learned(module: LightningModule, learn: Learn) -> list[Learned]:
    named = learn if isinstance(learn, Mapping) else dict.fromkeys([learn] if isinstance(learn, str) else learn)
    return [_find(module, name, bounds) for name, bounds in named.items()]


def _find(module: LightningModule, name: str, bounds: Any) -> Learned:
    own, saved = lookup(module, name), lookup(module.hparams, name)
    if own is UNKNOWN and saved is UNKNOWN:
        held = {key: item for key, item in {**module.hparams, **vars(module)}.items() if key[:1] != "_"}
        numbers = [key for key, item in held.items() if _as_numbers(item) is not None]
        tensors = [key for key, _ in (*module.named_buffers(), *module.named_parameters())]
        raise SetupError(
            f"`learn` names {quoted(name)}, but {type(module).__name__} has no such parameter, buffer, attribute or "
            f"entry of `hparams` once it is built. It has {listing([*numbers, *tensors])}."
        )
    value = own if isinstance(own, Tensor) else _as_numbers(own if saved is UNKNOWN else saved)
    if value is None or not value.is_floating_point():
        raise no_gradient([name])
    paths = [name] if holds(_as_numbers(own), value) else []
    if not isinstance(own, Tensor):
        with suppress(Exception):  # A module that cannot be built again has only the places of this name.
            paths = list(dict.fromkeys(Rebuilder(module).followers(name) + paths))
    parameters = [path for path in paths if isinstance(lookup(module, path), nn.Parameter)]
    paths = parameters[:1] or paths
    for path, _, key in (path.rpartition(".") for path in paths):
        bounds = bounds or getattr(lookup(module, path), "learnable_bounds", {}).get(key)
    paths += [f"hparams.{name}"] if holds(_as_numbers(saved), value) else []
    low, high = _checked(name, value, (-math.inf, math.inf) if bounds is None else bounds)
    return Learned(name, tuple(paths), bool((value > 0).all()) and not parameters, (low, high))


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
