"""Whether a point solves its bilevel problem, measured without forming a matrix."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from lightning.pytorch import LightningDataModule
from torch import Tensor

from lightning_bilevel.certificate.feasibility import Lengths, distance_to_feasible
from lightning_bilevel.certificate.inspecting import inspecting
from lightning_bilevel.certificate.neighbourhood import Neighbourhood, projected_gradient
from lightning_bilevel.certificate.stationarity import Constraint
from lightning_bilevel.certificate.verdict import Certificate
from lightning_bilevel.derivatives import Oracle, Pair
from lightning_bilevel.errors import check_count, check_number
from lightning_bilevel.implicit import curvature
from lightning_bilevel.implicit.escapes import lower_escape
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
    upper: Iterable[Any] | LightningDataModule | None = None,
    lower: Iterable[Any] | None = None,
    *,
    max_batches: int | None = None,
    max_iterations: int = 200,
    feasibility_tolerance: float = Thresholds.feasibility_tolerance,
    stationarity_tolerance: float = Thresholds.stationarity_tolerance,
    negligible: float = Thresholds.negligible,
    curvature_tolerance: float = Thresholds.curvature_tolerance,
    kink_radius: float = Thresholds.kink_radius,
) -> Certificate:
    """Measure whether a module's parameters solve its problem. It needs no Trainer and changes nothing.

    Each loss is averaged over its batches, weighted by their sizes, in the module's present train or
    eval mode and with dropout's masks fixed. The batches are held in memory. It runs on the device and in the
    precision of the module's latest fit. After a sharded fit, call it on every process with that one's batches.

    Args:
        module: A `BilevelLightningModule`.
        upper: Batches for the upper loss, or None for a loss without data. Or else all that `Trainer.fit` took: a
            DataModule, or `{"upper": ..., "lower": ...}`.
        lower: Batches for the lower loss, or None.
        max_batches: Use only the first so many batches of each level.
        max_iterations: The budget of each iteration. One costs a Hessian-vector product or two over all batches.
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
    if max_batches is not None:
        check_count("max_batches", max_batches)
    with inspecting(module, upper, lower, max_batches) as (oracle, data):
        return examine(oracle, data, max_iterations, thresholds)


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
    with patched(problem, length=lengths.y), oracle.session(observe=False):
        constraint = Constraint(oracle)
        # A tighter residual than rounding allows would never be reached.
        spectrum = curvature(oracle, constraint.lower, iterations, 1e-7 if oracle.y.dtype == torch.float64 else 1e-4)
        feasible = distance(constraint.lower) < math.inf
        lower_minimum = spectrum.least >= -thresholds.curvature_tolerance * spectrum.norm
        lower_minimum = lower_minimum and not (feasible and lower_escape(oracle, constraint.lower, spectrum))
        guess_will_do = not (thorough or feasible or multiplier is None or problem.region)
        stationarity, size, converged = _first_order(
            constraint, iterations * (not guess_will_do), thresholds, multiplier
        )
        found = Certificate(
            feasibility=oracle.read(constraint.lower.feasibility)[0],
            stationarity=stationarity,
            min_curvature=spectrum.least,
            upper_gradient_norm=size,
            feasible=feasible,
            stationary=stationarity <= _enough(size, thresholds),
            lower_minimum=lower_minimum,
            stationarity_converged=converged,
            curvature_converged=spectrum.converged and math.isfinite(spectrum.least),
            data=data,
        )
        if not (feasible and lower_minimum and (thorough or found.stationary)):
            return found
        around = Neighbourhood(oracle, iterations, thresholds.stationarity_tolerance, lengths, distance)
        return _judged_by(around, found, thresholds)


def _enough(size: float, thresholds: Thresholds) -> float:
    return max(thresholds.stationarity_tolerance * size, thresholds.negligible)


def _first_order(
    constraint: Constraint, iterations: int, thresholds: Thresholds, multiplier: Tensor | None
) -> tuple[float, float, bool]:
    """The stationarity, ‖d‖, and whether the iteration converged."""
    oracle = constraint.oracle
    if oracle.problem.region:
        residual, size, converged = projected_gradient(oracle, constraint.lower, iterations)
    else:
        gradient = torch.cat(oracle.upper()[1:])
        (size,) = oracle.read(gradient.norm())
        enough = _enough(size, thresholds)
        residual, converged = constraint.stationarity(gradient, multiplier, iterations, thresholds.kink_radius, enough)
    return oracle.read(residual.norm())[0], size, converged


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
