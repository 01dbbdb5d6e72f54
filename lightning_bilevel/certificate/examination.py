"""Whether a point solves its bilevel problem, measured without forming a matrix."""

import math
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from lightning.pytorch import LightningDataModule, LightningModule
from torch import Tensor

from lightning_bilevel.certificate.feasibility import Lengths, distance_to_feasible
from lightning_bilevel.certificate.inspecting import inspecting
from lightning_bilevel.certificate.lower_minimum import lower_escape
from lightning_bilevel.certificate.neighbourhood import Neighbourhood, projected_gradient
from lightning_bilevel.certificate.stationarity import Constraint
from lightning_bilevel.certificate.verdict import Certificate
from lightning_bilevel.derivatives import Oracle, OutOfBudget, Pair
from lightning_bilevel.errors import SetupError, check_count, check_number
from lightning_bilevel.implicit import curvature
from lightning_bilevel.training.history import History
from lightning_bilevel.training.side_runs import patched


@dataclass(frozen=True)
class Thresholds:
    """The arguments of `certify` that turn figures into a verdict."""

    feasibility_tolerance: float = 1e-4
    stationarity_tolerance: float = 1e-2
    negligible: float = 0.0
    curvature_tolerance: float = 1e-4
    kink_radius: float = 1e-3


def certify(
    module: Any,
    upper: Iterable[Any] | LightningDataModule | LightningModule | None = None,
    lower: Iterable[Any] | None = None,
    *,
    max_batches: int | None = None,
    max_iterations: int = 200,
    max_gradient_evaluations: int | None = None,
    feasibility_tolerance: float = Thresholds.feasibility_tolerance,
    stationarity_tolerance: float = Thresholds.stationarity_tolerance,
    negligible: float = Thresholds.negligible,
    curvature_tolerance: float = Thresholds.curvature_tolerance,
    kink_radius: float = Thresholds.kink_radius,
) -> Certificate:
    """Measure whether a module's parameters solve its problem. It needs no Trainer and changes nothing.

    Each loss is averaged over its batches, weighted by their sizes, with dropout's masks fixed. The batches pass
    through the batch hooks, and are held in memory. It runs on the device, in the precision and in the train or eval
    mode of the module's latest fit. After a sharded fit, call it on every process with that one's batches.

    Args:
        module: A `BilevelLightningModule`.
        upper: Batches for the upper loss, or None for a loss without data. Or else all that `Trainer.fit` took: a
            DataModule, or `{"upper": ..., "lower": ...}`.
        lower: Batches for the lower loss, or None.
        max_batches: Use only the first so many batches of each level.
        max_iterations: The budget of each iteration. One costs a Hessian-vector product or two over all batches.
        max_gradient_evaluations: The budget of the whole call, in gradients and Hessian-vector products of one batch.
            What it does not pay for stays undecided.
        feasibility_tolerance: Feasible means that v = ∇_y g would vanish within this fraction of the entries of y
            that it acts on, or of how far the fit has moved them.
        stationarity_tolerance: A lower f nearby is excused within this fraction of how far the fit has moved x, or if
            the fall is under this fraction of what d could give and its square of f.
        negligible: A `stationarity` under this, in your own units, excuses any fall that it predicts.
        curvature_tolerance: A curvature counts as negative below minus this times ‖H‖.
        kink_radius: How far each parameter may move in the search for other subgradients. Only the figure needs it.
    """
    given = (feasibility_tolerance, stationarity_tolerance, negligible, curvature_tolerance, kink_radius)
    names = Thresholds.__dataclass_fields__
    thresholds = Thresholds(*(check_number(n, value, at_least=0) for n, value in zip(names, given, strict=True)))
    check_count("max_iterations", max_iterations)
    for name, limit in (("max_batches", max_batches), ("max_gradient_evaluations", max_gradient_evaluations)):
        if limit is not None:
            check_count(name, limit)
    budget = max_gradient_evaluations or math.inf
    with inspecting(module, upper, lower, max_batches) as (oracle, data), oracle.budget.limited(budget):
        try:
            return examine(oracle, data, max_iterations, thresholds)
        except OutOfBudget:
            raise SetupError(
                f"`max_gradient_evaluations={budget}` does not even pay for the feasibility on {data}, which takes "
                "about twelve for each batch. Raise it, or pass `max_batches`."
            ) from None


def examine(
    oracle: Oracle,
    data: str,
    iterations: int,
    thresholds: Thresholds,
    multiplier: Tensor | None = None,
    thorough: bool = True,
) -> Certificate:
    """The certificate of the oracle's point, with `multiplier` as the first guess of λ.

    Unless `thorough`, a point that is not stationary by its gradient is spared the look at its neighbourhood, and at
    one that is not feasible a given `multiplier` is not improved.
    """
    problem, history = oracle.problem, History.of(oracle.problem.module)
    start_of = partial(history.start_of, problem.module)
    lengths = Lengths.of(oracle.origin, Pair(start_of(problem.x), start_of(problem.y)))
    distance = partial(distance_to_feasible, oracle, partial(start_of, problem.y), thresholds.feasibility_tolerance)
    with patched(problem, length=lengths.y):
        constraint = Constraint(oracle)
        feasible, (size,) = distance(constraint.lower) < math.inf, oracle.read(Pair(*oracle.upper()[1:]).norm())
        found = Certificate(
            feasibility=oracle.read(constraint.lower.feasibility)[0],
            stationarity=size,
            min_curvature=math.inf,
            upper_gradient_norm=size,
            feasible=feasible,
            stationary=False,
            lower_minimum=True,
            stationarity_converged=False,
            curvature_converged=False,
            data=data,
        )
        guess_will_do = not (thorough or feasible or multiplier is None or problem.region)
        with suppress(OutOfBudget):
            found = _with_curvature(constraint, found, iterations, thresholds)
            found = _with_stationarity(constraint, found, 0 if guess_will_do else iterations, thresholds, multiplier)
            if feasible and found.lower_minimum and (thorough or found.stationary):
                around = Neighbourhood(oracle, iterations, thresholds.stationarity_tolerance, lengths, distance)
                judged = _judged_by(around, found, thresholds)
                found = found if oracle.budget.refused else judged
    if oracle.budget.refused:  # A search that was cut short has shown nothing.
        found = replace(found, stationary=False, stationarity_converged=False, out_of_budget=True)
    return replace(found, gradient_evaluations=oracle.budget.spent)


def _with_curvature(constraint: Constraint, found: Certificate, iterations: int, thresholds: Thresholds) -> Certificate:
    oracle, lower = constraint.oracle, constraint.lower
    # A tighter residual than rounding allows would never be reached.
    spectrum = curvature(oracle, lower, iterations, 1e-7 if oracle.y.dtype == torch.float64 else 1e-4)
    is_convex = spectrum.least >= -thresholds.curvature_tolerance * spectrum.norm
    return replace(
        found,
        min_curvature=spectrum.least,
        lower_minimum=is_convex and not (found.feasible and lower_escape(oracle, lower, spectrum)),
        curvature_converged=spectrum.converged and math.isfinite(spectrum.least) and not oracle.budget.refused,
    )


def _enough(size: float, thresholds: Thresholds) -> float:
    return max(thresholds.stationarity_tolerance * size, thresholds.negligible)


def _with_stationarity(
    constraint: Constraint, found: Certificate, iterations: int, thresholds: Thresholds, multiplier: Tensor | None
) -> Certificate:
    """To first order."""
    oracle, size = constraint.oracle, found.upper_gradient_norm
    if oracle.problem.region:
        residual, size, converged = projected_gradient(oracle, constraint.lower, iterations)
    else:
        gradient, enough = torch.cat(oracle.upper()[1:]), _enough(size, thresholds)
        residual, converged = constraint.stationarity(gradient, multiplier, iterations, thresholds.kink_radius, enough)
    (norm,) = oracle.read(residual.norm())
    return replace(
        found,
        stationarity=norm,
        upper_gradient_norm=size,
        stationary=norm <= _enough(size, thresholds),
        stationarity_converged=converged,
    )


def _judged_by(around: Neighbourhood, found: Certificate, thresholds: Thresholds) -> Certificate:
    """The values of f have the last word, since a norm that mixes x and y depends on their units."""
    if around.oracle.problem.region:
        residual = around.beyond_kinks(thresholds.kink_radius, _enough(found.upper_gradient_norm, thresholds))
        found = replace(found, stationarity=float(residual.norm()))
    fall = around.fall()
    if fall and fall.predicted and found.stationarity < thresholds.negligible:
        fall = None
    plateau = around.is_plateau(falls=fall is not None)
    if fall:
        return replace(found, stationary=not fall.predicted, fall=fall.amount, plateau=plateau)
    if around.escapes.unsolved or not (around.converged or (found.stationary and found.stationarity_converged)):
        return replace(found, stationary=False, stationarity_converged=False, plateau=plateau)
    return replace(found, stationary=True, plateau=plateau)
