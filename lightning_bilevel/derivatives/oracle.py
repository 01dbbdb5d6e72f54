"""All that a solver can ask of a problem during one step."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.linalg import vector_norm

from lightning_bilevel.derivatives import linear, randomness
from lightning_bilevel.derivatives.batches import Part, count_rows
from lightning_bilevel.derivatives.blocks import Level, Pair
from lightning_bilevel.derivatives.finite import FiniteChecks
from lightning_bilevel.derivatives.passes import Gradients, Passes, Precision
from lightning_bilevel.derivatives.problem import Problem, ProductChoice
from lightning_bilevel.derivatives.products import choose_product
from lightning_bilevel.derivatives.survey import graph_nodes


class NonFinite(ArithmeticError):
    """A loss or a derivative is NaN or infinite. The message says which."""


class Overflow(Exception):
    """A scaled gradient overflowed float16: the step is dropped and the loss scale lowered."""


class UpperGradient(NamedTuple):
    """The upper loss f, and its subgradient d for x and for y."""

    value: Tensor
    x: Tensor
    y: Tensor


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
    _exact: bool = field(repr=False)
    _base: list[Tensor] | None = field(repr=False)
    """The full-precision gradient that a finite difference starts from."""
    _lasting: bool = field(default=False, repr=False)

    @property
    def x(self) -> Tensor:
        """∇_x g."""
        if self._x is None:
            raise AttributeError("Pass `wrt_x=True` to `Oracle.lower` for the gradient in x.")
        return self._x


class Oracle:
    """Gradients and Hessian products on one step's batches, as flat vectors.

    Results are averaged over micro-batches and processes, and every pass replays the same dropout.
    Never change a vector in place: neither one that you pass in nor one that you get back.

    Attributes:
        x: The upper parameters at the start of the step.
        y: The lower parameters at the start of the step.
        clock: The Trainer's `global_step` before this step.
        horizon: The `global_step` at which the run will end, if that is known.
    """

    def __init__(
        self,
        problem: Problem,
        parts: dict[Level, list[Part]],
        *,
        clock: int = 0,
        horizon: int | None = None,
        precision: Precision | None = None,
    ) -> None:
        if not problem.surveys:
            problem.survey(parts)
        self.problem = problem
        self.clock = clock
        self.horizon = horizon
        self._passes = Passes(problem, parts, clock, precision or Precision())
        self.origin = self._passes.origin
        self.x, self.y = self.origin
        self._graph: tuple[LowerGradient, Gradients, bool] | None = None
        self._checks = FiniteChecks()
        self._at_origin: dict[str, Tensor] = {}
        self._healthy = True

    def upper(self, at: Pair | None = None) -> UpperGradient:
        """The upper loss and its subgradient, at the start of the step unless `at` is given."""
        point = self._visit(at)
        value, x, y = self._gradient("upper", point, wrt_x=True)
        if self.problem.clip is None:
            self._note("upper", point, value, x, y)
            return UpperGradient(value, x, y)
        norm = Pair(x, y).norm()
        self._note("upper", point, value, norm)
        return UpperGradient(value, self._clipped(x, norm), self._clipped(y, norm))

    def lower(
        self, at: Pair | None = None, *, wrt_x: bool = False, products: bool = False, precise: bool = False
    ) -> LowerGradient:
        """The lower loss and its gradient, at the start of the step unless `at` is given.

        Args:
            at: The point.
            wrt_x: Also compute the gradient in x.
            products: Prepare for `product`, which otherwise repeats this pass. The preparation lasts
                until the next pass or product, so ask for `upper` first.
            precise: Prepare for many accurate products: by double backward even where a difference would do,
                and on a graph that is kept between them.
        """
        exact = False
        if products:
            choice = self._choice()
            exact = choice.method == "exact" or (precise and choice.has_exact)
        lower = self._lower(self._visit(at), wrt_x, products, exact)
        lower._lasting = precise
        return lower

    def product(self, lower: LowerGradient, w: Tensor) -> Pair:
        """Jw = (∇²_xy g · w, Hw), at the point of `lower`."""
        return Pair(*self._second(lower, None, w))

    def transposed_product(self, lower: LowerGradient, s: Pair) -> Tensor:
        """Jᵀs, the change of v along s, at the point of `lower`."""
        return self._second(lower, s.x, s.y)[-1]

    def read(self, *scalars: Tensor) -> list[float]:
        """Bring scalars to the host, in one synchronisation. Branch on nothing else.

        Raises:
            NonFinite: If anything computed since the last call is not finite.
        """
        numbers, failure = self._checks.read(scalars)
        if failure is None:
            return numbers
        name, number = failure
        scale = self._passes.precision.loss_scale
        if scale is not None and not name.startswith("`") and scale.item() > 2**-10:
            raise Overflow
        self._healthy = False
        raise NonFinite(f"{name} is {number}")

    def upper_samples(self) -> int | None:
        """The size of the upper data, or failing that of this batch of it. None means no data."""
        rows, known = self._upper_rows(), self.problem.upper_samples
        given = max(self.problem.ranks.gather(lambda: known or rows * self.problem.ranks.size))
        return given or max(self.problem.surveys["upper"].samples, default=None)

    def normal(self, like: Tensor, name: str) -> Tensor:
        """A random vector that depends only on the step and `name`."""
        return randomness.normal(like, self.clock, name)

    def optimizer_step(self, level: Level, optimizer: torch.optim.Optimizer, gradient: Tensor) -> Tensor:
        """Where a torch optimiser over one level's parameters moves them, given `gradient`."""
        block = self.problem.x if level == "upper" else self.problem.y
        self._passes.place(self._visit(None))
        self._passes.forget(level)
        try:
            for parameter, piece in zip(block.parameters, block.unflatten(gradient), strict=True):
                parameter.grad = torch.empty_like(parameter).copy_(piece)
            optimizer.step()
        finally:
            for parameter in block.parameters:
                parameter.grad = None
        return block.read()

    @contextmanager
    def _session(self, *, observe: bool = True) -> Iterator[None]:
        """Leave the parameters and buffers as they were, unless `_commit` has moved them on."""
        passes = self._passes
        if not observe:
            passes.unseen.clear()
        try:
            with (
                nullcontext() if torch.is_grad_enabled() else torch.enable_grad(),
                randomness.preserved(self.problem.generators),
            ):
                yield
        finally:
            self._graph = None
            passes.place(passes.origin)
            if passes.ledger:
                passes.ledger.rewind()

    def _commit(self, point: Pair) -> dict[str, float]:
        """Move to `point` if all is finite, and return both losses and ‖v‖ at the origin."""
        if "feasibility" not in self._at_origin and self._healthy:
            self.lower()
        if "upper" in self._passes.unseen and self._healthy:
            self._upper_value(self.origin)
        self._checks.add("the next point", *point)
        figures = dict(zip(self._at_origin, self.read(*self._at_origin.values()), strict=True))
        passes = self._passes
        passes.origin = point
        if passes.ledger and all(map(math.isfinite, figures.values())):
            passes.ledger.commit(self.problem.ranks, self.y)
            passes.ledger = None
        return figures

    def _upper_value(self, point: Pair) -> Tensor:
        """The upper loss alone, which takes no backward pass."""
        (value,) = self._mean("upper", self._visit(point), lambda loss: [self._value(loss)], [None])
        self._note("upper", point, value)
        return value

    def _upper_rows(self) -> int:
        return sum(count_rows(part.batch) or 0 for part in self._passes.parts["upper"])

    def _has_minibatches(self) -> bool:
        """Whether this step's upper batch is known to be only a part of the upper data."""
        return 0 < sum(self.problem.ranks.gather(self._upper_rows)) < (self.problem.upper_samples or 0)

    def _sketch_inputs(self, rank: int) -> tuple[Tensor, Tensor, Tensor] | None:
        """If y is one linear layer: its `places`, random columns, and the covariance of its inputs times those."""
        layer = self.problem._linear_layer()
        if layer is None:
            return None
        width = layer.places.shape[1]
        probes = self.normal(self.y.new_empty(width, min(rank, 2 * width)), "inputs")

        def derive(loss: Tensor) -> list[Tensor]:
            return [linear.covariance_times(layer, graph_nodes([loss]), probes).view(-1)]

        (images,) = self._mean("lower", self._visit(None), derive, [probes.numel()])
        return layer.places, probes, images.view_as(probes)

    def _visit(self, at: Pair | None) -> Pair:
        self._graph = None  # It would hold memory, and a shift would invalidate it.
        return self.origin if at is None else at

    def _choice(self) -> ProductChoice:
        choice = self.problem.choice
        if choice is None or (choice.next_check is not None and self.clock >= choice.next_check):
            choice = self.problem.choice = choose_product(self)
        return choice

    def _lower(self, point: Pair, wrt_x: bool, products: bool, exact: bool) -> LowerGradient:
        differencing = products and not exact
        keep_graph = exact and len(self._passes.parts["lower"]) == 1
        kept: list[Gradients] | None = [] if keep_graph else None
        with_x = wrt_x or differencing
        value, *raw = self._gradient("lower", point, with_x, autocast=not differencing, keep=kept)
        v = raw[-1]
        if self.problem.tilt is not None:
            value, v = value + self.problem.tilt @ point.y, v + self.problem.tilt
        norm = vector_norm(v)
        self._note("lower", point, value, norm)
        x = None
        if wrt_x:
            self._checks.add("the gradient of `lower_loss`", raw[0])
            x = self._clipped(raw[0], norm)
        lower = LowerGradient(point, value, self._clipped(v, norm), norm, x, exact, raw if differencing else None)
        if kept:
            self._graph = (lower, kept[0], with_x)
        return lower

    def _gradient(
        self, level: Level, point: Pair, wrt_x: bool, *, autocast: bool = True, keep: list[Gradients] | None = None
    ) -> list[Tensor]:
        passes = self._passes

        def derive(loss: Tensor) -> list[Tensor]:
            gradients = passes.differentiate(level, loss, wrt_x, create_graph=keep is not None)
            if keep is not None:
                keep.append(gradients)
            return [self._value(loss), *passes.flatten(gradients, wrt_x)]

        with nullcontext() if keep is None else passes.twice_differentiable():
            return self._mean(level, point, derive, [None, *self._sizes(wrt_x)], autocast)

    def _second(self, lower: LowerGradient, s_x: Tensor | None, s_y: Tensor) -> list[Tensor]:
        if lower._exact or (lower._base is None and self._choice().method == "exact"):
            result = self._double_backward(lower, s_x, s_y)
        else:
            result = self._difference(lower, s_x, s_y, self._choice().shift)
        self._checks.add("a Hessian product of `lower_loss`", *result)
        return result

    def _difference(self, lower: LowerGradient, s_x: Tensor | None, s_y: Tensor, shift: float) -> list[Tensor]:
        """Both gradients run without autocast, whose rounding would swamp their difference."""
        x, y = self._visit(lower.point)
        if lower._base is None:
            lower._base = self._gradient("lower", lower.point, True, autocast=False)[1:]
        size, length = (vector_norm(y), vector_norm(s_y)) if s_x is None else (Pair(x, y).norm(), Pair(s_x, s_y).norm())
        if size.is_cpu:  # The numbers are at hand, and Python's arithmetic is far quicker.
            t: Any = shift * (1 + size.item()) / norm if (norm := length.item()) else math.inf
            step = partial(torch.add, alpha=t if t < torch.finfo(y.dtype).max else 0.0)
        else:
            t = size.add_(1).mul_(shift).div_(length)
            step = partial(torch.addcmul, tensor2=t.nan_to_num(posinf=0.0))
        # t is infinite for a zero s, whose product is then exactly zero.
        shifted = Pair(x if s_x is None else step(x, s_x), step(y, s_y))
        _, *ahead = self._gradient("lower", shifted, s_x is None, autocast=False)
        return [(a - b).div_(t) for a, b in zip(ahead, lower._base[-len(ahead) :], strict=True)]

    def _double_backward(self, lower: LowerGradient, s_x: Tensor | None, s_y: Tensor) -> list[Tensor]:
        passes, problem = self._passes, self.problem
        along_x, wrt_x = s_x is not None, s_x is None
        length = None
        if passes.precision.autocast:  # A direction of unit length stays within float16's range.
            length = vector_norm(s_y) if s_x is None else Pair(s_x, s_y).norm()
            length = length.clamp_min(torch.finfo(length.dtype).tiny)
            s_x, s_y = None if s_x is None else s_x / length, s_y / length
        direction = ([] if s_x is None else problem.x.unflatten(s_x)) + problem.y.unflatten(s_y)

        def again(gradients: Gradients) -> list[Tensor]:
            if not lower._lasting:
                self._graph = None
            second = passes.differentiate_again(gradients[-len(direction) :], direction, wrt_x, lower._lasting)
            return passes.flatten(second, wrt_x)

        def afresh(loss: Tensor) -> list[Tensor]:
            gradients = passes.differentiate("lower", loss, along_x, create_graph=True)
            if len(passes.parts["lower"]) == 1:
                self._graph = (lower, gradients, along_x)
            return again(gradients)

        graph = self._graph
        with passes.twice_differentiable():
            if graph is not None and graph[0] is lower and graph[2] >= along_x:
                result = problem.ranks.mean(lambda: again(graph[1]), self._sizes(wrt_x), self.y)
            else:
                del graph
                result = self._mean("lower", self._visit(lower.point), afresh, self._sizes(wrt_x))
        return result if length is None else [vector * length for vector in result]

    def _mean(
        self,
        level: Level,
        point: Pair,
        derive: Callable[[Tensor], list[Tensor]],
        sizes: Sequence[int | None],
        autocast: bool = True,
    ) -> list[Tensor]:
        total = self._passes.total
        return self.problem.ranks.mean(lambda: total(level, point, derive, autocast=autocast), sizes, self.y)

    def _sizes(self, wrt_x: bool) -> list[int]:
        return [self.problem.x.size, self.problem.y.size] if wrt_x else [self.problem.y.size]

    def _value(self, loss: Tensor) -> Tensor:
        # A loss that is itself a parameter, or a view of one, would change with the next shift.
        if loss.is_leaf or loss._base is not None or loss.dtype != self.y.dtype:
            return loss.detach().to(self.y.dtype, copy=True)
        return loss.detach()

    def _clipped(self, vector: Tensor, norm: Tensor) -> Tensor:
        clip = self.problem.clip
        return vector if clip is None else vector * (clip / norm).clamp_max(1.0)

    def _note(self, level: Level, point: Pair, value: Tensor, *gradient: Tensor) -> None:
        """Have the next `read` check a loss and its gradient. For the lower loss, `gradient` is ‖v‖."""
        self._checks.add(f"`{level}_loss`", value)
        self._checks.add(f"the gradient of `{level}_loss`", *gradient)
        if self._passes.is_origin(point):
            self._at_origin.setdefault(f"{level}_loss", value)
            if level == "lower":
                self._at_origin.setdefault("feasibility", *gradient)
