"""A module's bounds and proximal terms, as one proximal map P for each level."""

import warnings
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from lightning_bilevel.derivatives.blocks import Block, Level
from lightning_bilevel.derivatives.constraints.bounds import Box, read_bounds
from lightning_bilevel.derivatives.distributed.sharding import ShardedBlock
from lightning_bilevel.errors import SetupError
from lightning_bilevel.proximal import L1, GroupL1, Proximal, Simplex

_ON_THE_SET = 1e-5
"""A start this near its constraint is off it by rounding alone."""


class Region:
    """It is false for a problem that has neither.

    Attributes:
        boxes: For each level with bounds, those.
        hulls: The same, with 0 and 1 for a simplex. No loss is evaluated outside them.
        mapped: The levels that have terms.
    """

    def __init__(self, module: Any, x: Block, y: Block) -> None:
        self._module, self._blocks = module, {"upper": x, "lower": y}
        self._names: dict[int, str] = {id(parameter): name for name, parameter in module.named_parameters()}
        self._bounds = read_bounds(getattr(module, "parameter_bounds", tuple)(), self._names)
        self.mapped: set[Level] = set()
        hull = dict(self._bounds)
        for term in self._check(self._terms()):
            if isinstance(term, Simplex):
                hull[id(term.parameter)] = torch.zeros_like(term.parameter), torch.ones_like(term.parameter)
        if isinstance(y, ShardedBlock) and ("lower" in self.mapped or hull.keys() & set(map(id, y.parameters))):
            raise SetupError("Bounds and proximal terms cannot act on a sharded y. Those on x work.")
        self.boxes, self.hulls = (
            {level: box for level, block in self._blocks.items() if (box := Box.over(block, sides))}
            for sides in (self._bounds, hull)
        )

    def __bool__(self) -> bool:
        return bool(self.boxes or self.mapped)

    def follow(self) -> None:
        """Call when the blocks have moved to another device."""
        device, self._bounds = self._blocks["lower"].device, {}
        for boxes in (self.boxes, self.hulls):
            boxes.update({level: Box(box.low.to(device), box.high.to(device)) for level, box in boxes.items()})

    def acts_on(self, level: Level) -> bool:
        return level in self.boxes or level in self.mapped

    def clamp(self, level: Level, vector: Tensor) -> Tensor:
        return vector.clamp(*self.hulls[level]) if level in self.hulls else vector

    def prox(self, level: Level, vector: Tensor, step: float) -> Tensor:
        """P, under the x that the module holds. With a step of 0 it is the projection onto the constraints."""
        vector = self.through_terms(level, vector, step)
        return self.boxes[level].clamp(vector) if level in self.boxes else vector

    def through_terms(self, level: Level, vector: Tensor, step: float) -> Tensor:
        if level not in self.mapped:
            return vector
        pieces = [
            piece if term is None else term.prox(piece.to(term.parameter.dtype), step)
            for term, piece in self._pieces(level, vector)
        ]
        return torch.cat([piece.flatten().to(vector.dtype) for piece in pieces])

    def value(self, y: Tensor) -> Tensor | float:
        """The terms' part of the lower loss."""
        pieces = self._pieces("lower", y) if "lower" in self.mapped else []
        return sum(term.value(piece.to(term.parameter.dtype)) for term, piece in pieces if term and term.value)

    def has_term(self, level: Level) -> Tensor:
        """For each entry."""
        pieces = self._pieces(level, self._blocks[level].zeros())
        return torch.cat([torch.full_like(piece, term is not None).flatten() for term, piece in pieces]) > 0

    @torch.no_grad()
    def strays(self) -> list[tuple[Tensor, Tensor]]:
        """Each parameter that is outside, with the nearest value inside."""
        found = []
        for level in ("upper", "lower"):
            if self.acts_on(level):
                block = self._blocks[level]
                start = block.read()
                points = (start, self.clamp(level, start), self.prox(level, start, 0.0))
                for parameter, own, clamped, inside in zip(
                    block.parameters, *map(block.unflatten, points), strict=True
                ):
                    if (own.isfinite() & (own != clamped)).any() or (own - inside).abs().max() > _ON_THE_SET:
                        found.append((parameter, inside))
        return found

    @torch.no_grad()
    def move_inside(self) -> None:
        for parameter, inside in self.strays():
            warnings.warn(
                f"{self.name(parameter)} starts outside its bounds or its constraint, so it was moved to the nearest "
                "point inside.",
                stacklevel=2,
            )
            parameter.copy_(inside)

    def name(self, parameter: Tensor) -> str:
        return self._names[id(parameter)]

    def _terms(self) -> list[Any]:
        given: Any = getattr(self._module, "proximal_terms", tuple)()
        return list(given) if isinstance(given, Iterable) else [] if given is None else [given]

    def _pieces(self, level: Level, vector: Tensor) -> list[tuple[Proximal | None, Tensor]]:
        block, terms = self._blocks[level], {id(term.parameter): term for term in self._terms()}
        return [(terms.get(id(p)), piece) for p, piece in zip(block.parameters, block.unflatten(vector), strict=True)]

    def _check(self, terms: list[Any]) -> list[Proximal]:
        seen = set()
        for term in terms:
            if not isinstance(term, Proximal) or id(term.parameter) not in self._names:
                what = "a term on a tensor that is not a parameter" if isinstance(term, Proximal) else repr(term)
                raise SetupError(
                    f"`proximal_terms` gave {what}. Return terms on the module's own parameters, as in "
                    "`return [L1(self.w, self.log_strength.exp())]`."
                )
            parameter, name, kind = term.parameter, self.name(term.parameter), type(term).__name__
            if name in seen or (id(parameter) in self._bounds and not isinstance(term, L1)):
                raise SetupError(
                    f"{name} has {kind} beside {'another term' if name in seen else 'bounds'}, and their joint "
                    "proximal map is not known. Only L1 goes with bounds. Write the joint map as one `Proximal`."
                )
            seen.add(name)
            if isinstance(term, L1 | GroupL1) and not (term.strength >= 0).all():
                raise SetupError(f"The `strength` of {kind} on {name} is negative or NaN. Pass `x.exp()`, or bound x.")
            image = term.prox(parameter.detach().clone(), 1.0)
            if not isinstance(image, Tensor) or image.shape != parameter.shape:
                raise SetupError(f"The `prox` of {name} must return a tensor of shape {tuple(parameter.shape)}.")
            for level in ("upper", "lower"):
                if any(parameter is member for member in self._blocks[level].parameters):
                    if level == "upper" and term.value is not None:
                        raise SetupError(
                            f"{kind} is on the upper parameter {name}, where only a constraint such as `Simplex` can "
                            "be. Add a penalty on x to `upper_loss`, which may have kinks."
                        )
                    self.mapped.add(level)
        return terms
