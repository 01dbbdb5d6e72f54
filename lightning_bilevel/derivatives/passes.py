"""Runs the user's losses so that every pass of one step sees the same function."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, ExitStack
from functools import partial
from itertools import islice
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge, get_gradient_edge

from lightning_bilevel.derivatives.batches import Part, count_rows
from lightning_bilevel.derivatives.blocks import Block, Level, Pair
from lightning_bilevel.derivatives.buffers import BufferLedger
from lightning_bilevel.derivatives.distributed import sharding
from lightning_bilevel.derivatives.heartbeat import Heartbeat
from lightning_bilevel.derivatives.optimized import Optimized
from lightning_bilevel.derivatives.problem import Problem
from lightning_bilevel.derivatives.randomness import derive_seed
from lightning_bilevel.derivatives.survey import as_loss, graph_nodes
from lightning_bilevel.derivatives.torch_compat import kernels
from lightning_bilevel.derivatives.torch_compat.batch_norm import lean_batch_norm

Gradients = Sequence[Tensor | None]
Edges = Sequence[GradientEdge | None]
"""Where gradients leave their graph. Unlike the gradients themselves, these hold no values."""


def edges_of(gradients: Gradients) -> Edges:
    dense = (None if g is None or not g.requires_grad else g.to_dense() if g.is_sparse else g for g in gradients)
    # A view's node keeps the graph alive, which that of a custom function may not.
    return [None if gradient is None else get_gradient_edge(gradient.view_as(gradient)) for gradient in dense]


class Precision(NamedTuple):
    """The Trainer's mixed precision."""

    autocast: torch.dtype | None = None
    loss_scale: Tensor | None = None
    retries: bool = False
    """Whether a pass that overflows runs again under a lower scale. In a fit, the step is dropped instead."""


class Passes:
    """Moves the parameters to a point, and differentiates a loss there on this process's data."""

    def __init__(
        self, problem: Problem, parts: dict[Level, list[Part]], clock: int, precision: Precision, heartbeat: Heartbeat
    ) -> None:
        self.problem = problem
        self.parts = parts
        self.precision = precision
        self.origin = Pair(problem.x.read(), problem.y.read())
        self.ledger = BufferLedger(problem.module, problem.buffer_owners) if problem.buffer_owners else None
        self.unseen: set[Level] = set(parts)
        """The levels whose first pass, the one that logs and updates buffers, is still to come."""
        self.comparing = False
        """Whether the passes are for a check of a finite difference against double backward."""
        self._seed = derive_seed(problem.seed, problem.ranks.rank, clock)
        self._held: list[Tensor | None] = list(self.origin)
        self.clock = clock
        self._beat = heartbeat.beat if problem.ranks.rank == 0 else lambda: None
        if problem.region.hulls:  # A hook may have moved the parameters outside.
            self.origin = Pair(
                problem.region.clamp("upper", self.origin.x), problem.region.clamp("lower", self.origin.y)
            )

    def place(self, point: Pair) -> None:
        """Write whichever half of `point` the parameters do not hold already."""
        self.put("upper", point.x)
        self.put("lower", point.y)

    def put(self, level: Level, vector: Tensor) -> bool:
        """Whether it had to write. What it writes is within the bounds, whatever a solver asks for."""
        index = level == "lower"
        if self._held[index] is vector:
            return False
        self._held[index] = None  # An interrupted write must be written over.
        (self.problem.y if index else self.problem.x).write(self.problem.region.clamp(level, vector))
        self._held[index] = vector
        return True

    def forget(self, level: Level) -> None:
        """Note that something else is about to write to one level's parameters."""
        self._held[level == "lower"] = None

    def is_origin(self, point: Pair) -> bool:
        return point.x is self.origin.x and point.y is self.origin.y

    def total(
        self, level: Level, point: Pair, derive: Callable[[Tensor], list[Tensor]], *, autocast: bool = True
    ) -> list[Tensor]:
        """Add up `derive(loss)` over the micro-batches, with one graph alive at a time.

        Without `autocast` the pass is in the parameters' full precision, as a finite difference needs.
        """
        self.place(point)
        problem, traits = self.problem, self.problem.surveys[level].traits
        with ExitStack() as stack:
            if not autocast and problem.y.dtype == torch.float32:
                stack.enter_context(kernels.true_float32())
            if not autocast and "half" in traits:
                stack.enter_context(kernels.widened(problem.module))
            if level == "lower" and "random" in traits and self._may_go_twice():
                stack.enter_context(self.twice_differentiable())  # Each kernel draws dropout masks of its own.
            if problem.recurrent_layers:
                stack.enter_context(kernels.differentiable_in_evaluation(problem.recurrent_layers))
            if problem.sharded_layers:
                stack.callback(sharding.reshard, problem.sharded_layers)
            return self._total(level, point, derive, autocast)

    def _may_go_twice(self) -> bool:
        return self.comparing or (self.problem.choice is not None and self.problem.choice.has_exact)

    def _total(
        self, level: Level, point: Pair, derive: Callable[[Tensor], list[Tensor]], autocast: bool
    ) -> list[Tensor]:
        first = level in self.unseen and self.is_origin(point)
        if first:
            self.unseen.remove(level)
        total: list[Tensor] = []
        flag = self.problem.flag
        for index, part in enumerate(self.parts[level]):
            with flag(first, (count_rows(part.batch) or 1) if first else None):
                loss = self._forward(level, index, part, autocast)
                if first and self.ledger:
                    self.ledger.keep(level, part.weight)
                flag.first = False  # A checkpointed layer runs its forward pass again in the backward one.
                pieces = derive(loss)
            del loss
            if part.weight != 1:
                pieces = [piece * part.weight for piece in pieces]
            total = [so_far.add_(piece) for so_far, piece in zip(total, pieces, strict=True)] if total else pieces
        return total

    def _forward(self, level: Level, index: int, part: Part, autocast: bool) -> Tensor:
        self._beat()
        problem = self.problem
        seed = self._seed + 2 * index + (level == "lower")
        for generator in problem.generators:
            generator.seed(seed)
        if self.ledger:
            self.ledger.rewind()
        loss = partial(self._loss, level)
        if not autocast and "half" in problem.surveys[level].traits:
            return loss(kernels.widen(part.batch))
        if not (autocast and self.precision.autocast):
            return loss(part.batch)
        # Autocast's cache would serve stale weights after a shift.
        with torch.autocast(problem.y.device.type, self.precision.autocast, cache_enabled=False):
            return loss(part.batch)

    def _loss(self, level: Level, batch: Any) -> Tensor:
        module = self.problem.module
        loss, optimized = as_loss(getattr(module, f"{level}_loss")(batch), level), Optimized.of(module)
        return loss + optimized.penalty(module) if level == "lower" and optimized.decays else loss

    def differentiate(self, level: Level, loss: Tensor, wrt_x: bool, create_graph: bool = False) -> Gradients:
        """The scaled loss's gradient for the parameters of x, if asked for, and then of y."""
        parameters = self.parameters(wrt_x)
        if not loss.requires_grad:
            return [None] * len(parameters)
        if self.precision.loss_scale is not None:
            loss = loss.to(self.problem.y.dtype) * self.precision.loss_scale
        traits = self.problem.surveys[level].traits
        if "reentrant" in traits or self.problem.sharded_layers:
            if create_graph:
                raise NotImplementedError("a reentrant activation checkpoint has no double backward")
            return self._accumulate(loss, parameters)
        if create_graph and "batch_norm" in traits:
            with lean_batch_norm(loss):
                return torch.autograd.grad(loss, parameters, allow_unused=True, create_graph=True)
        return torch.autograd.grad(loss, parameters, allow_unused=True, create_graph=create_graph)

    def differentiate_again(
        self, edges: Edges, direction: Sequence[Tensor | None], blocks: Sequence[Block], keep: bool
    ) -> Gradients:
        """The gradient of ⟨gradients, direction⟩. Keeping the graph for another product raises the peak of memory."""
        self._beat()
        parameters = [parameter for block in blocks for parameter in block.parameters]
        live = [(edge, along) for edge, along in zip(edges, direction, strict=True) if edge and along is not None]
        if not live:
            return [None] * len(parameters)
        outputs: Any = [edge for edge, _ in live]
        # `once_differentiable` leaves a node that `autograd.grad` would step around in silence.
        if "custom" in self.problem.surveys["lower"].traits and any(
            type(node).__name__ == "Error" for node in graph_nodes(edge.node for edge in outputs)
        ):
            raise NotImplementedError("a custom autograd function is differentiable only once")
        cotangents = [along for _, along in live]
        with self.problem.flag(first=False):
            return torch.autograd.grad(outputs, parameters, cotangents, retain_graph=keep, allow_unused=True)

    def flatten(self, gradients: Gradients, blocks: Sequence[Block]) -> list[Tensor]:
        """An unscaled flat vector without a graph for each block."""
        pieces = iter(gradients)
        flat = [block.flatten(list(islice(pieces, len(block.parameters)))) for block in blocks]
        scale = self.precision.loss_scale
        return flat if scale is None else [vector / scale for vector in flat]

    def blocks(self, wrt_x: bool) -> list[Block]:
        return [self.problem.x, self.problem.y] if wrt_x else [self.problem.y]

    def parameters(self, wrt_x: bool) -> list[Tensor]:
        return self.problem.x.parameters + self.problem.y.parameters if wrt_x else self.problem.y.parameters

    def twice_differentiable(self) -> AbstractContextManager[None]:
        return kernels.twice_differentiable(self.problem.surveys["lower"].traits)

    def _accumulate(self, loss: Tensor, parameters: list[Tensor]) -> Gradients:
        """Differentiate by `backward`, the only way through a reentrant checkpoint or a sharded layer."""
        everything = self.problem.everything
        saved = [parameter.grad for parameter in everything]
        try:
            for parameter in everything:
                parameter.grad = None
            loss.backward()
            return [parameter.grad for parameter in parameters]
        finally:
            for parameter, gradient in zip(everything, saved, strict=True):
                parameter.grad = gradient
