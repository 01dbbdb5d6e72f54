"""The method of multipliers, which needs no y(x): it also works where H is singular and J has full rank."""

import math
from contextlib import suppress
from dataclasses import dataclass, field
from typing import NamedTuple

from torch import Tensor

from lightning_bilevel.derivatives import OUTSIDE_DOMAIN, Oracle, Pair
from lightning_bilevel.implicit import hypergradient, jacobian_norm, linearise
from lightning_bilevel.implicit.curvature import equilibration
from lightning_bilevel.implicit.response import Response, respond
from lightning_bilevel.numerics.bfgs import Bfgs, Trial
from lightning_bilevel.numerics.rounding import root_epsilon, rounding

_SLACK = 0.01
"""ρ starts where f displaces z from the feasible set by this fraction of 1 + ‖z‖. The first step is as long."""
_FUNNEL = 10.0
"""No step may leave the feasible set by more than this many times as far, since Φ may be unbounded out there."""
_INNER_TOLERANCE, _INNER_STEPS = 0.03, 200
"""A round ends when ‖∇Φ‖ has fallen to this fraction, or after this many steps."""
_RAISE = 4.0
"""ρ rises by this factor after a round that did not divide ‖v‖ by it."""
_PATIENCE = 4
"""It is done after this many rounds in a row that neither lower f nor halve the least ‖v‖."""


class Merit(NamedTuple):
    """Φ at one point."""

    point: Pair
    value: float
    noise: float
    gradient: Tensor
    v: Tensor


@dataclass
class AugmentedLagrangian:
    """BFGS on Φ = f + ⟨λ, v⟩ + ½ρ‖v‖², and λ ← λ + ρv after each round (Nocedal and Wright, 2006, section 17.3).

    Its own iterates are infeasible, and where H is nearly singular a tiny v buys a large fall of f. So it keeps them
    to itself, and offers a point only once y's response to it has a lower f.
    """

    iterate: list[Tensor] = field(default_factory=list)
    multiplier: Tensor | None = None
    penalty: float = 0.0
    jacobian: float = 0.0
    """‖J‖, which turns a distance into a ‖v‖."""
    bfgs: Bfgs = field(default_factory=Bfgs)
    target: float = 0.0
    """The ‖∇Φ‖ that ends this round."""
    steps: int = 0
    """In this round."""
    feasibility: float = math.inf
    """The least ‖v‖ at the end of a round."""
    idle_rounds: int = 0

    @property
    def done(self) -> bool:
        return self.idle_rounds >= _PATIENCE

    def step(self, oracle: Oracle, best: Pair, loss: float, selects: bool) -> Response | None:
        """One line search. It returns a feasible point if it has one whose f is under `loss`, that of `best`."""
        (size,) = oracle.read(1 + best.norm())
        if not self.iterate:
            self._begin(oracle, best, size)
            return None
        here = self._merit(oracle, Pair(*self.iterate))
        self.target = self.target if self.steps else _INNER_TOLERANCE * oracle.read(here.gradient.norm())[0]

        def evaluate(move: Tensor) -> Trial[Merit] | None:
            with suppress(*OUTSIDE_DOMAIN):
                there = self._merit(oracle, best.like(here.point.joined() + move))
                if oracle.read(there.v.norm())[0] <= _FUNNEL * _SLACK * size * self.jacobian:
                    return Trial(there.value - here.value, there.gradient, move, there)
            return None

        there = self.bfgs.step(evaluate, here.gradient, rounding(here.v) * size / 8, here.noise) or here
        self.iterate, self.steps = list(there.point), self.steps + 1
        going = there is not here and self.steps < _INNER_STEPS and oracle.clock + 1 != oracle.horizon
        if going and oracle.read(there.gradient.norm())[0] > self.target:
            return None
        return self._end_round(oracle, there, best, loss, selects)

    def _begin(self, oracle: Oracle, point: Pair, size: float) -> None:
        d, lower = oracle.upper(point), linearise(oracle, point)
        implicit = hypergradient(oracle, lower, d, _INNER_STEPS)
        gradient, reduced = oracle.read(Pair(d.x, d.y).norm(), Pair(implicit.x, implicit.y).norm())
        self.iterate = list(point)
        self.multiplier = implicit.multiplier if reduced < gradient else 0 * implicit.multiplier
        self.jacobian, self.bfgs = jacobian_norm(oracle, lower, 2) or 1.0, Bfgs(_SLACK * size)
        if reduced <= root_epsilon(point.y) ** 0.5 * gradient:  # Stationary already, to √ε in f.
            self.idle_rounds = _PATIENCE
        self.penalty = gradient / (_SLACK * size * self.jacobian) / self.jacobian

    def _merit(self, oracle: Oracle, point: Pair) -> Merit:
        assert self.multiplier is not None
        d, lower = oracle.upper(point), linearise(oracle, point)
        image = oracle.product(lower, self.multiplier.add(lower.y, alpha=self.penalty))
        f, coupling, norm = oracle.read(d.value, self.multiplier @ lower.y, lower.y.norm())
        terms = (f, coupling, self.penalty * norm * norm / 2)
        gradient = Pair(d.x + image.x, d.y + image.y).joined()
        return Merit(point, sum(terms), rounding(gradient) * sum(map(abs, terms)), gradient, lower.y)

    def _end_round(self, oracle: Oracle, at: Merit, best: Pair, loss: float, selects: bool) -> Response | None:
        assert self.multiplier is not None
        feasibility, negligible = oracle.read(at.v.norm(), _rounding_of_v(oracle, at.point))
        if selects:
            found = respond(oracle, at.point, below=loss, tolerance=negligible)
        else:  # The iterate's y has been trained on f.
            found = respond(oracle, Pair(at.point.x, best.y), below=loss)
        progress = found.loss < loss - root_epsilon(at.v) * abs(loss) or negligible < feasibility < self.feasibility / 2
        self.multiplier = self.multiplier.add(at.v, alpha=self.penalty)
        if self.steps < _INNER_STEPS and feasibility > max(negligible, self.feasibility / _RAISE):
            self.penalty *= _RAISE
        self.steps, self.feasibility = 0, min(self.feasibility, feasibility)
        self.idle_rounds = 0 if progress else self.idle_rounds + 1
        return found if found.loss < loss else None


def _rounding_of_v(oracle: Oracle, point: Pair) -> Tensor:
    """What the rounding of z does to ‖v‖. The rows of J are equilibrated, so that one stiff entry excuses no other."""
    lower = linearise(oracle, point)

    def image(name: str) -> Tensor:
        x, y = (oracle.normal(like, name + level) for like, level in ((oracle.x, "x"), (oracle.y, "y")))
        return oracle.transposed_product(lower, Pair(x * (1 + point.x.abs()), y * (1 + point.y.abs())))

    rows = image("rounding").hypot(image("rounding again"))
    error: Tensor = 8 * rounding(rows) * (rows * equilibration(rows).square()).norm()
    return error
