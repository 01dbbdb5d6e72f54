"""What is measured at the end of a training: f on all the upper data, and the hypergradient."""

import math
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from itertools import islice
from typing import Any

from lightning.pytorch import Trainer
from torch import Tensor
from torch.linalg import vector_norm

from lightning_bilevel.derivatives import OUTSIDE_DOMAIN, NonFinite, Oracle, Pair, Problem, randomness
from lightning_bilevel.derivatives.batches import Part, count_rows, deal, find_non_finite, weigh
from lightning_bilevel.derivatives.blocks import Level
from lightning_bilevel.derivatives.buffers import evaluating
from lightning_bilevel.derivatives.distributed.ranks import Ranks
from lightning_bilevel.derivatives.gradients import UpperGradient
from lightning_bilevel.derivatives.heartbeat import Heartbeat
from lightning_bilevel.implicit import hypergradient
from lightning_bilevel.implicit.scale import FEW
from lightning_bilevel.numerics.conjugate_gradients import conjugate_gradients
from lightning_bilevel.ordinary.supervisor import planned_steps
from lightning_bilevel.training.folds import Folds
from lightning_bilevel.training.loaders import Loaders
from lightning_bilevel.training.loss_context import side_oracle
from lightning_bilevel.training.optimizer import run_of

_ROWS = 1000
"""H is taken on about this many samples."""
_SAMPLE_FRACTION, _PASS_FRACTION = 0.003, 0.015
"""As fractions of the training's steps: the most batches in that sample, and for each entry of x in ∇²_xy g · λ."""
_ITERATIONS, _STEPS_EACH = 24, 8
"""Conjugate gradients take at most 24 iterations, and at most one batch for every 8 steps of the training."""
_DAMPING, _TOLERANCE = 0.002, 1e-2
"""δ as a fraction of H's size along d, and the residual at which the iteration stops. More damping or fewer iterations
hide the flat directions in which a network memorises, and so favour too weak a penalty."""
_NEAR_KINK, _CHATTER = 0.02, 3.0
"""An entry of y is at a kink if it is within 2% of y's root mean square of it, or within 3 of its last steps."""
_SAME = 1e-4
"""The relative difference between two batches' products that rounding explains."""
_FOLDS = 4
"""A quarter of the upper data is held out when dim(x) ≥ n/4."""


class TrialEvaluator:
    """Measures the module of a Trainer that is fitting, and changes nothing. Every process gets the same figures.

    From an x that is large for the upper data, a part of those is held back: the hypergradient never sees it.
    """

    def __init__(self, trainer: Trainer, module: Any, loaders: Loaders) -> None:
        ranks = Ranks.of(trainer)
        run = run_of(trainer) if module is trainer.lightning_module else None
        held = run.problem.x.parameters if run else ()
        self.problem = Problem(module, ranks=ranks, hessian_product=module.solver.hessian_product, held=held)
        self._module, self._loaders, self._steps = module, loaders, planned_steps(trainer)
        self._rate = run.state.step_size if run else 0.0
        self._plugin = trainer.precision_plugin
        self._beat = Heartbeat("The measurement of a training")
        (self.first_upper,) = self._batches("upper", 1)
        self._sample: list[Any] = []
        for batch in self._batches("lower", max(2, int(_SAMPLE_FRACTION * self._steps))):
            self._sample.append(batch)
            if len(self._sample) >= 2 and len(self._sample) * self._rows(batch) >= _ROWS:
                break
        with self.oracle():  # The first look at the losses is in the mode in which they train.
            pass
        self._holds_back = False
        if self.problem.x.size > FEW and count_rows(self.first_upper):
            self._holds_back = _FOLDS * self.problem.x.size >= sum(map(self._rows, self._batches("upper")))

    @property
    def first(self) -> Any:
        """The first lower batch."""
        return self._sample[0]

    def oracle(
        self, upper: Any = None, lower: list[Any] | None = None, clock: int = 0
    ) -> AbstractContextManager[Oracle]:
        """On the first batch of each level, unless others are given."""
        parts: dict[Level, list[Part]] = {
            "upper": weigh([self.first_upper if upper is None else upper], self._module.micro_batches),
            "lower": weigh(lower or self._sample[:1], self._module.micro_batches),
        }
        return side_oracle(self.problem, parts, self._plugin, clock, self._beat)

    def on_sample(self) -> AbstractContextManager[Oracle]:
        """An `oracle` on several lower batches."""
        return self.oracle(lower=self._sample)

    def upper_losses(self) -> tuple[float, float | None]:
        """f in evaluation mode: on all the upper data, and on the part that is held back, if there is one."""
        sums, rows = [0.0, 0.0], [0.0, 0.0]
        with evaluating(self._module):
            for clock, (batch, held_back) in enumerate(self._upper_pieces()):
                weight = self._rows(batch)
                try:
                    with self.oracle(batch, clock=clock) as oracle:
                        sums[held_back] += weight * oracle.read(oracle.upper_value())[0]
                except NonFinite as failure:
                    failure.add_note(find_non_finite(batch, f"upper batch {clock}") or "")
                    raise
                rows[held_back] += weight
        return sum(sums) / sum(rows), sums[1] / rows[1] if rows[1] else None

    def upper_loss_on(self, folds: Folds) -> float:
        """It is infinite if f is not finite there."""
        own, self._loaders.folds = self._loaders.folds, folds
        try:
            return self.upper_losses()[0]
        except NonFinite:
            return math.inf
        finally:
            self._loaders.folds = own

    def feasibility(self) -> float:
        """‖v‖ on the first batch."""
        with self.oracle() as oracle:
            return oracle.read(oracle.lower().feasibility)[0]

    def change_of_v(self, x: Tensor, y: Tensor) -> float:
        """How far another x changes v at y. It is infinite outside g's domain."""
        with self.oracle() as oracle:
            try:
                here, there = (oracle.lower(Pair(end.to(oracle.x.device), y)).y for end in (oracle.x, x))
                return oracle.read(vector_norm(there - here))[0]
            except OUTSIDE_DOMAIN:
                return math.inf

    def upper_is_lower(self) -> bool:
        """Whether f is the same on the first batch of each level, as on one graph with masks."""
        found = []
        for batch in (self.first, self.first_upper):
            with self.oracle(batch) as oracle:
                found.append(oracle.read(oracle.upper_value())[0])
        return found[0] == found[1]

    def is_random(self) -> bool:
        """Whether another seed would give other batches, or another loss on them."""

        def lower_loss(seed: int) -> float:
            with (
                randomness.seeded(seed),
                self.oracle(lower=list(self._loaders.batches("lower", 1)), clock=seed) as oracle,
            ):
                return oracle.read(oracle.lower().value)[0]

        return len(self._sample) > 1 or not math.isclose(lower_loss(0), lower_loss(1), rel_tol=1e-6)

    def hypergradient(self) -> Tensor:
        """d_x + ∇²_xy g · λ, where (H + δ)λ = -d_y."""
        d = self._upper_gradient()
        with self.oracle() as oracle:  # The kind of product is chosen on one batch.
            oracle.lower(products=True)
        with self.on_sample() as oracle:
            stiffness = self._kink_stiffness(oracle) if "abs" in self.problem.surveys["lower"].traits else None
            lower = oracle.lower(products=True, precise=len(self._sample) == 1)
            iterations = min(max(self._steps // (_STEPS_EACH * len(self._sample)), 2), _ITERATIONS)
            found = hypergradient(oracle, lower, d, iterations, _TOLERANCE, _DAMPING, stiffness, conjugate_gradients)
            d_x = oracle.geometry.restrict(lower, d).x
        # An entry may belong to a few samples only, as the weight of a rare class does.
        limit = max(len(self._sample), min(int(_PASS_FRACTION * len(d_x) * self._steps), self._steps))
        mixed, rows = found.x - d_x, sum(map(self._rows, self._sample))
        for clock, batch in islice(enumerate(self._batches("lower", limit)), len(self._sample), None):
            with self.oracle(lower=[batch], clock=clock) as oracle:
                product = oracle.mixed_product(oracle.lower(products=True), found.multiplier)
                oracle.read()
            if product.all() and (product - mixed).norm() < _SAME * mixed.norm():  # x meets no data, as a decay.
                break
            rows += (weight := self._rows(batch))
            mixed = mixed.lerp(product, weight / rows)
        with self.oracle() as oracle:
            return oracle.geometry.downhill(oracle.x, d_x + mixed)

    def _upper_gradient(self) -> UpperGradient:
        d_x, d_y, rows = self.problem.x.zeros(), self.problem.y.zeros(), 0.0
        fitted = (batch for batch, held_back in self._upper_pieces() if not held_back)
        with evaluating(self._module, batch_statistics=True):
            for clock, batch in enumerate(islice(fitted, _FOLDS * self._steps)):
                weight = self._rows(batch)
                with self.oracle(batch, clock=clock) as oracle:
                    d = oracle.upper()
                    oracle.read()
                d_x, d_y, rows = d_x.add(d.x, alpha=weight), d_y.add(d.y, alpha=weight), rows + weight
        return UpperGradient(d.value, d_x / rows, d_y / rows)

    def _kink_stiffness(self, oracle: Oracle) -> Tensor:
        """The stiffness that H misses where |·| holds an entry of y in place: the jump of v there, over a width."""
        (x, y), lower = oracle.origin, oracle.lower(products=True)
        size, norm = oracle.read(vector_norm(y), lower.feasibility)
        width = max(_NEAR_KINK * size, _CHATTER * self._rate * norm) / len(y) ** 0.5
        if not width:
            return y.new_zeros(())
        across = width * oracle.normal(y, "kinks").sign()
        smooth = oracle.product(lower, across).y
        ahead, behind = (oracle.lower(Pair(x, y + side * across)).y for side in (1, -1))
        return (ahead - behind).div_(2).sub_(smooth).abs_().div_(width)

    def _upper_pieces(self) -> Iterator[tuple[Any, bool]]:
        """The upper batches, and whether each is held back."""
        for index, batch in enumerate(self._batches("upper")):
            if self._holds_back and self._rows(batch, min) >= 2 * _FOLDS:
                yield from ((piece, fold == _FOLDS - 1) for fold, piece in enumerate(deal(batch, _FOLDS)))
            else:
                yield batch, self._holds_back and index % _FOLDS == _FOLDS - 1

    def _batches(self, level: Level, limit: int | None = None) -> Iterator[Any]:
        """The same at every call, random transforms included."""
        with randomness.seeded(randomness.derive_seed("gauge", level)):
            yield from self._loaders.batches(level, limit)

    def _rows(self, batch: Any, combine: Callable[[list[int]], int] = sum) -> int:
        """Over all processes."""
        return combine(self.problem.ranks.gather(lambda: count_rows(batch) or 1))
