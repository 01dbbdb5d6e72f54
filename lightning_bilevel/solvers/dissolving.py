"""Constraint dissolving: the exact penalty of the paper's analysis, and a solver that descends it."""

import math
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, get_args

import torch
from torch import Tensor

from lightning_bilevel.derivatives import LowerGradient, NonFinite, Oracle, Pair, Problem
from lightning_bilevel.derivatives.problem import HessianProduct
from lightning_bilevel.errors import check_choice, check_count, check_number
from lightning_bilevel.numerics.least_squares import Operator, least_squares
from lightning_bilevel.solvers.base import Solver, SolverState

_HALVINGS, _GROWTH = 6, 1.25
"""The most times that a step is halved, and the factor by which the next one is longer."""


class Penalised(NamedTuple):
    image: Pair
    """A(z) = z - J(JᵀJ)⁻¹v."""
    value: float
    """h_β(z) = f(A(z)) + ½β‖v‖²."""
    lower: LowerGradient
    converged: bool


def penalised(oracle: Oracle, point: Pair, penalty: float, iterations: int) -> Penalised:
    """J(JᵀJ)⁻¹v is the shortest s with Jᵀs = v, which needs only products."""
    lower = oracle.lower(point, products=True, precise=True)
    forward, transposed = _jacobian(oracle, lower)
    move, converged = least_squares(transposed, forward, lower.y, iterations, _tolerance(point))
    image = point.like(point.joined() - move)
    loss, feasibility = oracle.read(oracle.upper_value(image), lower.feasibility)
    return Penalised(image, loss + penalty * feasibility * feasibility / 2, lower, converged)


def _jacobian(oracle: Oracle, lower: LowerGradient) -> tuple[Operator, Operator]:
    return lambda w: oracle.product(lower, w).joined(), lambda s: oracle.transposed_product(lower, lower.point.like(s))


def _tolerance(point: Pair) -> float:
    return float(torch.finfo(point.y.dtype).eps ** 0.75)


@dataclass(kw_only=True)
class DissolvingState(SolverState):
    multiplier: Tensor | None = None


class ConstraintDissolving(Solver[DissolvingState]):
    """Descends h_β(z) = f(A(z)) + ½β‖v‖², where A(z) = z - J(JᵀJ)⁻¹v is a Gauss–Newton step towards feasibility.

    Near the feasible set, and for a large enough β, its stationary points are TPHSD's, saddles and maxima of g
    included. It is for study: a step takes dozens of Hessian-vector products. With d a subgradient of f at A(z)::

        λ minimises ‖d + Jλ‖
        z ← z - t(d + Jλ + βJv), with t halved until h_β falls

    That direction leaves out a term of ∇h_β that needs third derivatives and vanishes with v. If no halving helps
    at a kink, the shortest step is taken. The penalty is from the paper of `TPHSD`, and the line search is ours.

    Args:
        penalty: β.
        max_step: The largest t.
        iterations: Of each of the two least-squares problems, at two Hessian-vector products an iteration.
        hessian_product: "auto" takes double backward where that exists.

    Example:
        >>> ConstraintDissolving(penalty=10.0)
        ConstraintDissolving(penalty=10.0)
    """

    step_arguments = ("max_step", "penalty")

    def __init__(
        self,
        penalty: float = 5.0,
        max_step: float = 1.0,
        iterations: int = 10,
        hessian_product: HessianProduct = "auto",
    ) -> None:
        self.penalty = check_number("penalty", penalty, above=0)
        self.max_step = check_number("max_step", max_step, above=0)
        self.iterations = check_count("iterations", iterations)
        check_choice("hessian_product", hessian_product, get_args(HessianProduct))
        self.hessian_product = hessian_product

    def start(self, problem: Problem) -> DissolvingState:
        return DissolvingState(step_size=self.max_step / 2**_HALVINGS)

    def step(self, oracle: Oracle, state: DissolvingState) -> Pair:
        oracle.read(oracle.upper_value(), oracle.lower().value)  # A bad start is named before any iteration meets it.
        at = partial(penalised, oracle, penalty=self.penalty, iterations=self.iterations)
        here = at(oracle.origin)
        d = torch.cat(oracle.upper(here.image)[1:])
        forward, transposed = _jacobian(oracle, here.lower)
        state.multiplier, _ = least_squares(forward, transposed, -d, self.iterations, _tolerance(here.image))
        direction = d + forward(state.multiplier.add(here.lower.y, alpha=self.penalty))
        oracle.read()

        length = min(_GROWTH * state.step_size, self.max_step)
        noise, rises = torch.finfo(d.dtype).eps * abs(here.value), list[float]()
        for left in reversed(range(_HALVINGS + 1)):
            point = oracle.origin.like(oracle.origin.joined().sub(direction, alpha=length))
            try:
                rises.append(at(point).value - here.value)
            except NonFinite:
                rises.append(math.inf)
            if rises[-1] <= noise or not left:
                break
            length /= 2
        # Across a kink the rise halves with the step. Where the step is still far too long, it falls to a quarter.
        at_kink = noise < rises[-1] < math.inf and rises[-2] <= 3 * rises[-1]
        state.step_size = max(state.step_size / 2, length) if at_kink else length
        return point if at_kink or rises[-1] <= noise else oracle.origin

    def multiplier(self, state: DissolvingState) -> Tensor | None:
        return state.multiplier
