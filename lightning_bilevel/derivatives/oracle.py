"""All that a solver can ask of a problem during one step."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from lightning_bilevel.derivatives import randomness
from lightning_bilevel.derivatives.batches import Part, count_rows
from lightning_bilevel.derivatives.blocks import Level, Pair
from lightning_bilevel.derivatives.buffers import evaluating
from lightning_bilevel.derivatives.constraints.geometry import Geometry
from lightning_bilevel.derivatives.distributed import sharding
from lightning_bilevel.derivatives.distributed.shards import Shard
from lightning_bilevel.derivatives.gradients import Differentiator, LowerGradient, UpperGradient
from lightning_bilevel.derivatives.heartbeat import Heartbeat
from lightning_bilevel.derivatives.optimized import set_gradients
from lightning_bilevel.derivatives.passes import Passes, Precision
from lightning_bilevel.derivatives.problem import Problem, ProductChoice
from lightning_bilevel.derivatives.product_choice import choose_product
from lightning_bilevel.derivatives.products import difference, double_backward
from lightning_bilevel.derivatives.torch_compat.memory import explained_memory
from lightning_bilevel.errors import SetupError

_ASSUMED_LENGTH = 1000
"""A run of unknown length is taken to have this many steps, or twice those so far."""


class NonFinite(ArithmeticError):
    """A loss or a derivative is NaN or infinite. `what` says which."""

    def __init__(self, what: str, number: float) -> None:
        super().__init__(what, number)
        self.what, self.number = what, number

    def __str__(self) -> str:
        return f"{self.what} is {self.number}"


NEXT_POINT, PRODUCT, LOSSES = "the next point", "a Hessian product of `lower_loss`", ("`upper_loss`", "`lower_loss`")
"""Some values of `NonFinite.what`."""
OUTSIDE_DOMAIN = (ArithmeticError, ValueError, torch.linalg.LinAlgError)
"""What a trial at an x outside a loss's domain raises: `NonFinite`, or an error of torch or the user's own."""


class Overflow(Exception):
    """A scaled gradient overflowed float16: the step is dropped and the loss scale lowered."""


class Oracle:
    """Gradients and Hessian-vector products on one step's batches, as flat vectors.

    Results are averaged over micro-batches and processes, and every pass replays the same dropout.
    Never change a vector in place: neither one that you pass in nor one that you get back.

    Attributes:
        x: The upper parameters at the start of the step.
        y: The lower parameters at the start of the step.
        clock: The Trainer's `global_step` before this step.
        horizon: The `global_step` at which the run will end, if that is known.
        budget: Counts this step's gradient evaluations, and can limit them.
    """

    def __init__(
        self,
        problem: Problem,
        parts: dict[Level, list[Part]],
        *,
        clock: int = 0,
        horizon: int | None = None,
        precision: Precision | None = None,
        heartbeat: Heartbeat | None = None,
    ) -> None:
        self.precision = precision or Precision()
        if not problem.surveys:
            with explained_memory():
                problem.survey(parts, self.precision.autocast)
        self.problem = problem
        self.clock = clock
        self.horizon = horizon
        self._passes = Passes(problem, parts, clock, self.precision, heartbeat or Heartbeat("An examination"))
        self.origin = self._passes.origin
        self.x, self.y = self.origin
        self._engine = Differentiator(self._passes)
        self.budget = self._engine.budget
        self.healthy = True
        """False once `read` has met a value that is not finite."""

    @property
    def run_length(self) -> int:
        """The `horizon`, or a guess where that is unknown or past."""
        known = self.horizon is not None and self.clock < self.horizon
        return self.horizon if known and self.horizon else max(_ASSUMED_LENGTH, 2 * self.clock)

    @property
    def fraction_done(self) -> float:
        return self.clock / self.run_length

    @property
    def geometry(self) -> Geometry:
        """The bounds and proximal terms. It is made at each use, since a cycle would keep the step's vectors alive."""
        return Geometry(self._engine, self._second)

    def upper(self, at: Pair | None = None) -> UpperGradient:
        """The upper loss and its subgradient, at the start of the step unless `at` is given."""
        return self._engine.upper(at or self.origin)

    def upper_value(self, at: Pair | None = None) -> Tensor:
        """The upper loss alone, which takes no backward pass."""
        return self._engine.value("upper", at or self.origin)

    def evaluation_value(self) -> Tensor | None:
        """The upper loss in evaluation mode, or None for a module without running statistics, such as BatchNorm's."""
        if not self.problem.buffer_owners:
            return None
        with evaluating(self.problem.module):
            return self._engine.value("upper", Pair(self.x.view(-1), self.y))  # A view, so that the pass logs nothing.

    def statistics(self) -> list[Tensor]:
        """The running statistics at the start of the step, which belong to its y."""
        return self._passes.ledger.statistics() if self._passes.ledger else []

    def restore_statistics(self, statistics: list[Tensor]) -> None:
        """End the step with earlier running statistics, when it returns to the y that they belong to."""
        if self._passes.ledger:
            self._passes.ledger.restore(statistics)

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
        lower = self._engine.lower(at or self.origin, wrt_x, products, exact)
        lower.preparation.lasting = precise
        return lower

    def lower_value(self, at: Pair) -> Tensor:
        """The lower loss alone. Without bounds, proximal terms or a tilt it takes no backward pass."""
        if self.problem.region.acts_on("lower") or self.problem.tilt is not None:
            return self.lower(at).value
        return self._engine.value("lower", at)

    def product(self, lower: LowerGradient, w: Tensor) -> Pair:
        """Jw = (∇²_xy g · w, Hw), at the point of `lower`."""
        return self.geometry.product(lower, w)

    def mixed_product(self, lower: LowerGradient, w: Tensor) -> Tensor:
        """∇²_xy g · w alone. Where x acts only through a penalty, that takes no pass through the network."""
        if lower.smooth is None:
            return self._second(lower, None, w, only_x=True)[0]
        return self.product(lower, w).x

    def transposed_product(self, lower: LowerGradient, s: Pair) -> Tensor:
        """Jᵀs, the change of v along s, at the point of `lower`."""
        return self.geometry.transposed_product(lower, s)

    def read(self, *scalars: Tensor) -> list[float]:
        """Bring scalars to the host, in one synchronisation. Branch on nothing else.

        Raises:
            NonFinite: If anything computed since the last call is not finite.
        """
        numbers, failure = self._engine.checks.read(scalars)
        if failure is None:
            return numbers
        name, number = failure
        scale = self._passes.precision.loss_scale
        if scale is not None and not (self.precision.retries or name in LOSSES) and scale.item() > 2**-10:
            raise Overflow
        self.healthy = False
        raise NonFinite(name, number)

    @contextmanager
    def on_all_data(self) -> Iterator[None]:
        """In here, each loss is its mean over all of the fit's data for its level."""
        if self.problem.all_data is None:
            raise SetupError("Full passes need a Trainer that is fitting with its usual callbacks.")
        batches, self._engine.graph = self._passes.parts, None
        self._passes.parts = {level: self.problem.all_data(level) for level in batches}
        try:
            yield
        finally:
            self._passes.parts, self._engine.graph = batches, None

    def upper_samples(self) -> int | None:
        """The size of the upper data, or failing that of this batch of it. None means no data."""
        rows, known = self._upper_rows(), self.problem.upper_samples
        given = max(self.problem.ranks.gather(lambda: known or rows * self.problem.ranks.size))
        return given or max(self.problem.surveys["upper"].samples, default=None)

    def upper_batches(self) -> int:
        """How many batches like this one the upper data fill, or zero if that is unknown."""
        rows = sum(self.problem.ranks.gather(self._upper_rows))
        return (self.problem.upper_samples or 0) // rows if rows else 0

    def _upper_rows(self) -> int:
        return sum(count_rows(part.batch) or 0 for part in self._passes.parts["upper"])

    def normal(self, like: Tensor, name: str) -> Tensor:
        """A random vector that depends only on the step and `name`."""
        if isinstance(like, Shard):
            return self.problem.y.normal(self.clock, name)
        return randomness.normal(like, self.clock, name)

    def optimizer_step(self, level: Level, optimizers: Sequence[Optimizer], gradient: Tensor, loss: Tensor) -> Tensor:
        """Where torch optimisers move one level's parameters, given `gradient`. They see none for any other."""
        block = self.problem.x if level == "upper" else self.problem.y
        known: list[tuple[Tensor, Tensor]] = []

        def closure(optimizer: Optimizer) -> Any:
            if not known:  # L-BFGS has moved y, and asks again.
                self._passes.forget(level)
                lower = self.lower(Pair(self.x, block.read()))
                known.append((lower.y, lower.value))
            vector, value = known.pop()
            set_gradients(block, vector, optimizer, has_decay=level == "lower")
            return value

        self._engine.graph = None
        self._passes.place(self.origin)
        try:
            for optimizer in optimizers:
                known[:] = [(gradient, loss)]
                optimizer.step(partial(closure, optimizer))
        finally:
            self._passes.forget(level)
            for parameter in block.parameters:
                parameter.grad = None
        return block.read()

    @contextmanager
    def session(self, *, observe: bool = True) -> Iterator[None]:
        """Leave the parameters and buffers as they were, unless `commit` has moved them on. Not for solvers."""
        passes = self._passes
        sharding.reshard(self.problem.sharded_layers)
        if not observe:
            passes.unseen.clear()
        try:
            with (
                nullcontext() if torch.is_grad_enabled() else torch.enable_grad(),
                randomness.preserved(self.problem.generators),
                explained_memory(),
                nullcontext() if self.problem.x.parameters[0].requires_grad else self.problem.x.thawed(),
            ):
                yield
        finally:
            self._engine.graph = None
            passes.place(passes.origin)
            if passes.ledger:
                passes.ledger.rewind()

    def commit(self, point: Pair) -> dict[str, float]:
        """Move to `point` if all is finite, and return both losses and ‖v‖ at the origin. Not for solvers."""
        at_origin = self._engine.at_origin
        if "feasibility" not in at_origin and self.healthy:
            self.lower()
        if "upper" in self._passes.unseen and self.healthy:
            self.upper_value()
        self._engine.checks.add(NEXT_POINT, *point)
        figures = dict(zip(at_origin, self.read(*at_origin.values()), strict=True))
        passes = self._passes
        passes.origin = point
        if passes.ledger and all(map(math.isfinite, figures.values())):
            passes.ledger.commit(self.problem.ranks, self.y)
            passes.ledger = None
        return figures

    def _choice(self) -> ProductChoice:
        choice = self.problem.choice
        if choice is None or (choice.next_check is not None and self.clock >= choice.next_check):
            choice = self.problem.choice = choose_product(self._engine, self.clock)
        return choice

    def _second(self, lower: LowerGradient, s_x: Tensor | None, s_y: Tensor, only_x: bool = False) -> list[Tensor]:
        prepared = lower.preparation
        if prepared.exact or (prepared.base is None and self._choice().method == "exact"):
            result = double_backward(self._engine, lower, s_x, s_y, only_x)
        else:
            result = difference(self._engine, lower, s_x, s_y, self._choice().shift)
        self._engine.checks.add(PRODUCT, *result)
        return result
