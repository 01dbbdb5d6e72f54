"""The losses and their first derivatives during one step, averaged over micro-batches and processes."""

import math
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import vector_norm

from lightning_bilevel.derivatives.blocks import Level, Pair
from lightning_bilevel.derivatives.budget import Budget
from lightning_bilevel.derivatives.constraints.prox_step import refresh_prox_step
from lightning_bilevel.derivatives.finite import FiniteChecks
from lightning_bilevel.derivatives.passes import Edges, Passes, edges_of

_RESCALING = 16
"""The factor by which the loss scale falls before a pass is tried again."""


class UpperGradient(NamedTuple):
    """The upper loss f, and its subgradient d for x and for y."""

    value: Tensor
    x: Tensor
    y: Tensor


@dataclass
class Preparation:
    """What a lower gradient keeps for the Hessian-vector products at its point."""

    exact: bool
    base: list[Tensor] | None
    """The full-precision gradient that a finite difference starts from."""
    lasting: bool = False
    """Whether the graph outlives a product."""


class Smooth(NamedTuple):
    """Where bounds or proximal terms act on y, v is the sum of these two vectors."""

    gradient: Tensor
    subgradient: Tensor
    step: float


@dataclass
class LowerGradient:
    """The lower loss g and its gradient at one point. `Oracle.product` differentiates it again."""

    point: Pair
    value: Tensor
    y: Tensor
    """v = ∇_y g, clipped if the module asks for that."""
    feasibility: Tensor
    """‖v‖ before clipping."""
    _x: Tensor | None = field(repr=False)
    preparation: Preparation = field(repr=False)
    smooth: Smooth | None = field(default=None, repr=False)

    @property
    def x(self) -> Tensor:
        """∇_x g."""
        if self._x is None:
            raise AttributeError("Pass `wrt_x=True` to `Oracle.lower` for the gradient in x.")
        return self._x


class Graph(NamedTuple):
    """A gradient that can be differentiated again."""

    of: LowerGradient
    edges: Edges
    with_x: bool


class Differentiator:
    """Runs the passes, queues what they give for a check, and notes the figures at the step's origin.

    Attributes:
        graph: The one graph that may be alive. Any further pass drops it.
        at_origin: `upper_loss`, `lower_loss` and `feasibility`, as far as they have been computed.
    """

    def __init__(self, passes: Passes) -> None:
        self.passes = passes
        self.problem = passes.problem
        self.like = passes.origin.y
        self.checks, self.budget = FiniteChecks(), Budget()
        self.graph: Graph | None = None
        self.at_origin: dict[str, Tensor] = {}

    def value(self, level: Level, point: Pair) -> Tensor:
        (value,) = self.mean(level, point, lambda loss: [self._value(loss)], [None])
        self._note(level, point, value)
        return value

    def upper(self, point: Pair) -> UpperGradient:
        value, x, y = self.gradient("upper", point, wrt_x=True)
        if self.problem.clip is None:
            self._note("upper", point, value, x, y)
            return UpperGradient(value, x, y)
        norm = Pair(x, y).norm()
        self._note("upper", point, value, norm)
        return UpperGradient(value, self._clipped(x, norm), self._clipped(y, norm))

    def lower(self, point: Pair, wrt_x: bool, products: bool, exact: bool) -> LowerGradient:
        region, smooth, step = self.problem.region, None, 0.0
        if region.acts_on("lower"):
            point = point if self.passes.is_origin(point) else Pair(point.x, region.clamp("lower", point.y))
            step = refresh_prox_step(self.problem, self.like, self._plain_gradient, self.passes.clock)
        differencing = products and not exact
        keep_graph = exact and len(self.passes.parts["lower"]) == 1
        kept: list[Edges] | None = [] if keep_graph else None
        with_x = wrt_x or differencing
        value, *raw = self.gradient("lower", point, with_x, autocast=not differencing, keep=kept)
        v = raw[-1]
        if self.problem.tilt is not None:
            value, v = value + self.problem.tilt @ point.y, v + self.problem.tilt
        if step:
            self.checks.add("the gradient of `lower_loss`", v)  # A bound could hide it.
            with torch.no_grad():
                image = region.prox("lower", u := point.y.sub(v, alpha=step), step)
                smooth, value = Smooth(v, (u - image) / step, step), value + region.value(point.y)
            v = torch.where(image == point.y, 0.0, v + smooth.subgradient)
        norm = vector_norm(v)
        self._note("lower", point, value, norm)
        x = None
        if wrt_x:
            self.checks.add("the gradient of `lower_loss`", raw[0])
            x = self._clipped(raw[0], norm)
        preparation = Preparation(exact, raw if differencing else None)
        lower = LowerGradient(point, value, self._clipped(v, norm), norm, x, preparation, smooth)
        if kept:
            self.graph = Graph(lower, kept[-1], with_x)
        return lower

    def hold_x(self, x: Tensor) -> None:
        """Put x into the module, for its proximal terms to read."""
        if self.passes.put("upper", x):
            self.graph = None

    def _plain_gradient(self, y: Tensor) -> Tensor:
        """At a view of y, so that no pass here counts as the step's first."""
        return self.gradient("lower", Pair(self.passes.origin.x, y.view(-1)), False, autocast=False)[-1]

    def gradient(
        self, level: Level, point: Pair, wrt_x: bool, *, autocast: bool = True, keep: list[Edges] | None = None
    ) -> list[Tensor]:
        """The loss, its gradient in x if asked for, and that in y. `keep` receives their graph."""
        passes, blocks = self.passes, self.passes.blocks(wrt_x)
        self.spend(level)

        def derive(loss: Tensor) -> list[Tensor]:
            gradients = passes.differentiate(level, loss, wrt_x, create_graph=keep is not None)
            if keep is not None:
                keep.append(edges_of(gradients))
            return [self._value(loss), *passes.flatten(gradients, blocks)]

        with nullcontext() if keep is None else passes.twice_differentiable():
            return self.mean(level, point, derive, [None, *(block.size for block in blocks)], autocast)

    def spend(self, level: Level, evaluations: int = 1) -> None:
        """Count them for each batch of a level. Its micro-batches are one batch."""
        self.budget.spend(evaluations * -(-len(self.passes.parts[level]) // self.problem.module.micro_batches))

    def mean(
        self,
        level: Level,
        point: Pair,
        derive: Callable[[Tensor], list[Tensor]],
        sizes: Sequence[int | None],
        autocast: bool = True,
    ) -> list[Tensor]:
        passes, first = self.passes, self.passes.precision
        while True:
            self.graph = None  # It would hold memory, and a shift would invalidate it.
            total = partial(passes.total, level, point, derive, autocast=autocast)
            found, scale = self.problem.ranks.mean(total, sizes, self.like), passes.precision.loss_scale
            if scale is None or not self.has_overflowed(found):
                return found
            if scale < 1:  # The scale is not at fault.
                passes.precision, self.graph = first, None
                return found
            passes.precision = first._replace(loss_scale=scale / _RESCALING)

    def has_overflowed(self, vectors: list[Tensor]) -> bool:
        """And should be computed again."""
        return self.passes.precision.retries and not math.isfinite(sum(vector.sum() for vector in vectors))

    def _value(self, loss: Tensor) -> Tensor:
        # A loss that is itself a parameter, or a view of one, would change with the next shift.
        return loss.detach().to(self.like.dtype, copy=True)

    def _clipped(self, vector: Tensor, norm: Tensor) -> Tensor:
        clip = self.problem.clip
        return vector if clip is None else vector * (clip / norm).clamp_max(1.0)

    def _note(self, level: Level, point: Pair, value: Tensor, *gradient: Tensor) -> None:
        """Have the next `read` check a loss and its gradient. For the lower loss, `gradient` is ‖v‖."""
        self.checks.add(f"`{level}_loss`", value)
        self.checks.add(f"the gradient of `{level}_loss`", *gradient)
        if self.passes.is_origin(point):
            self.at_origin.setdefault(f"{level}_loss", value)
            if level == "lower" and gradient:
                self.at_origin.setdefault("feasibility", *gradient)
