"""A module's `parameter_bounds`, checked and laid out like the flat vectors."""

import math
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from lightning_bilevel.derivatives.blocks import Block
from lightning_bilevel.errors import SetupError, quoted
from lightning_bilevel.proximal import fits

Bounds = dict[int, tuple[Tensor, Tensor]]
"""The low and the high side, by the parameter's id."""


class Box(NamedTuple):
    low: Tensor
    high: Tensor

    @staticmethod
    def over(block: Block, bounds: Bounds) -> "Box | None":
        if not any(id(parameter) in bounds for parameter in block.parameters):
            return None
        sides = zip(*(bounds.get(id(p)) or _open(p) for p in block.parameters), strict=True)
        return Box(*map(block.flatten, sides))

    def clamp(self, vector: Tensor) -> Tensor:
        """An entry that is on a bound has a derivative of 1, unless both bounds pin it."""
        inside = (vector >= self.low) & (vector <= self.high) & (self.low < self.high)
        return torch.where(inside, vector, vector.detach().clamp(self.low, self.high))


def read_bounds(given: Any, names: Mapping[int, str]) -> Bounds:
    """Several entries for one parameter all hold."""
    bounds: Bounds = {}
    for entry in given if isinstance(given, Iterable) else [] if given is None else [given]:
        if not (isinstance(entry, tuple | list) and len(entry) == 3 and isinstance(entry[0], Tensor)):
            raise SetupError(
                f"`parameter_bounds` gave {type(entry).__name__} where (parameter, low, high) was expected. Return a "
                "list of those, as in `return [(self.x, 0, 1)]`."
            )
        parameter, low, high = entry
        if (name := names.get(id(parameter))) is None:
            raise SetupError(
                f"`parameter_bounds` named a tensor of shape {tuple(parameter.shape)} that is not a parameter of the "
                "module. Name the `nn.Parameter` itself, and bound a part of it by a tensor with infinite entries."
            )
        sides = _side(low, -math.inf, "low", parameter, name), _side(high, math.inf, "high", parameter, name)
        low, high = _rounded_inwards(*sides, parameter)
        if id(parameter) in bounds:
            low, high = low.maximum(bounds[id(parameter)][0]), high.minimum(bounds[id(parameter)][1])
        if len(crossed := ((low > high) | (low == math.inf) | (high == -math.inf)).nonzero()):
            place = tuple(crossed[0].tolist())
            raise SetupError(
                f"The bounds of {name}{list(place) if place else ''} cross: no number lies from {low[place]:g} up to "
                f"{high[place]:g}. Give them as (parameter, low, high)."
            )
        bounds[id(parameter)] = low, high
    return bounds


def _open(parameter: Tensor) -> tuple[Tensor, Tensor]:
    return torch.full_like(parameter, -math.inf), torch.full_like(parameter, math.inf)


def _side(given: Any, missing: float, side: str, parameter: Tensor, name: str) -> Tensor:
    """On the host, in float64."""
    where = f"The {side} bound of {name}"
    if isinstance(given, Tensor) and given.requires_grad:
        raise SetupError(f"{where} depends on a parameter, but bounds are constants. They cannot couple x and y.")
    try:
        bound = given.cpu() if isinstance(given, Tensor) else missing if given is None else given
        bound = torch.as_tensor(bound, dtype=torch.float64, device="cpu")
    except (TypeError, ValueError, RuntimeError):
        raise SetupError(f"{where} is {quoted(given)}. Pass a number, a tensor, or an infinity for none.") from None
    if bound.isnan().any():
        raise SetupError(f"{where} is NaN. Pass a number, or an infinity for none.")
    if bound.numel() != 1 and not fits(bound, parameter.shape):
        raise SetupError(
            f"{where} has the shape {tuple(bound.shape)}, which does not broadcast to {tuple(parameter.shape)}."
        )
    side_values: Tensor = bound.reshape(()) if bound.numel() == 1 else bound
    return side_values


def _rounded_inwards(low: Tensor, high: Tensor, parameter: Tensor) -> tuple[Tensor, Tensor]:
    """0.1 in float32 is above 0.1. Bounds with no number between them stay at the nearest one."""
    near_low, near_high = low.to(parameter.dtype), high.to(parameter.dtype)
    inner_low = torch.where(near_low < low, near_low.nextafter(torch.full_like(near_low, math.inf)), near_low)
    inner_high = torch.where(near_high > high, near_high.nextafter(torch.full_like(near_high, -math.inf)), near_high)
    room = inner_low <= inner_high
    low, high = torch.where(room, inner_low, near_low), torch.where(room, inner_high, near_high)
    return low.to(parameter.device).expand_as(parameter), high.to(parameter.device).expand_as(parameter)
