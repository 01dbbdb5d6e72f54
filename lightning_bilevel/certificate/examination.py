"""Whether a point solves its bilevel problem, measured without forming a matrix."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from lightning_bilevel.certificate.inspecting import finite, inspecting
from lightning_bilevel.certificate.neighbourhood import Neighbourhood, projected_gradient
from lightning_bilevel.certificate.stationarity import Constraint
from lightning_bilevel.derivatives import LowerGradient, Oracle
from lightning_bilevel.errors import check_count, check_number
from lightning_bilevel.implicit import curvature, jacobian_norm, leave_saddle
from lightning_bilevel.numerics.power import unit

_SOFTEST = 1e-3
"""‖Jv‖ / ‖v‖ is taken to be at least this fraction of ‖J‖."""


@dataclass(frozen=True)
class Certificate:
    """Three figures for one point, and what they mean. `print` it.

    Attributes:
        feasibility: ‖∇_y g‖, less what bounds and proximal terms cancel.
        stationarity: The least ‖d + Jλ‖ over λ and over the subgradients d found nearby.
        min_curvature: The least eigenvalue of ∇²_yy g.
        upper_gradient_norm: ‖d‖, which `stationarity` is judged against.
        feasible: Whether y is a stationary point of the lower loss.
        stationary: Whether no feasible move lowers the upper loss, to first order.
        lower_minimum: Whether the lower loss curves downwards in no direction of y.
        stationarity_converged: If False, `stationarity` is only an upper bound.
        curvature_converged: If False, `min_curvature` is only an upper bound.
        data: What the figures were measured on.
        plateau: Whether the point is stationary only because x has stopped mattering.
    """

    feasibility: float
    stationarity: float
    min_curvature: float
    upper_gradient_norm: float
    feasible: bool
    stationary: bool
    lower_minimum: bool
    stationarity_converged: bool
    curvature_converged: bool
    data: str
    plateau: bool = False

    @property
    def solved(self) -> bool:
        """Whether the point is shown to be feasible, stationary, on no plateau, and at no saddle or maximum of g."""
        return (
            self.feasible and self.stationary and self.lower_minimum and self.curvature_converged and not self.plateau
        )

    @property
    def verdict(self) -> str:
        """The findings in plain words."""
        if self.solved:
            return "Solved: the point is feasible and stationary, and y is at a minimum of the lower loss."
        faults, doubts = [], []
        if self.plateau:
            faults.append(
                "The point is on a plateau: x has gone where it no longer matters to the upper loss, as under a "
                "penalty that is all but zero or has crushed y. Compare f with that of a moderate x."
            )
        if not self.feasible:
            faults.append("The point is not feasible: the lower loss still has a slope in y.")
        if not self.lower_minimum:
            where = "y is at a saddle or a maximum of" if self.feasible else "y is near a saddle or a maximum of"
            faults.append(f"The curvature is negative: {where} the lower loss.")
        if not self.stationary and self.stationarity_converged:
            faults.append("The point is not stationary: the upper loss can still fall.")
        elif not self.stationary:
            doubts.append("The iteration for stationarity has not converged, so that figure is an upper bound.")
        if not self.curvature_converged:
            doubts.append("The iteration for curvature has not converged, so that figure is an upper bound.")
        return " ".join(["Not solved." if faults else "Undecided.", *faults, *doubts])

    def figures(self) -> str:
        """The three figures, one a line."""
        bound = {True: "", False: "at most "}
        return (
            f"  feasibility    {self.feasibility:.3g}\n"
            f"  stationarity   {bound[self.stationarity_converged]}{self.stationarity:.3g}"
            f" (the upper gradient's norm is {self.upper_gradient_norm:.3g})\n"
            f"  min_curvature  {bound[self.curvature_converged]}{self.min_curvature:.3g}"
        )

    def __str__(self) -> str:
        return f"Certificate, on {self.data}:\n{self.figures()}\n{self.verdict}"


@dataclass(frozen=True)
class Thresholds:
    """The arguments of `certify` that turn figures into a verdict."""

    feasibility_tolerance: float = 1e-4
    stationarity_tolerance: float = 1e-2
    negligible: float = 1e-5
    curvature_tolerance: float = 1e-4
    kink_radius: float = 1e-3


def certify(
    module: Any,
    upper: Iterable[Any] | None = None,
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
        upper: Batches for the upper loss, or None for a loss without data.
        lower: Batches for the lower loss, or None for a loss without data.
        max_batches: Use only the first so many batches of each level.
        max_iterations: The budget of each iteration. One costs a Hessian-vector product or two over all batches.
        feasibility_tolerance: Feasible means that v = ∇_y g would vanish within this distance, or within this
            fraction of the entries of y that it acts on.
        stationarity_tolerance: Stationary means that `stationarity` is at most this times ‖d‖, and that a short
            step down it does not lower f by this fraction for each fraction of x that it covers,
        negligible: or that `stationarity` is at most this.
        curvature_tolerance: A curvature counts as negative below minus this times ‖H‖.
        kink_radius: How far each parameter may move in the search for other subgradients.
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
    oracle: Oracle, data: str, iterations: int, thresholds: Thresholds, multiplier: Tensor | None = None
) -> Certificate:
    """The certificate of the oracle's point, with `multiplier` as the first guess of λ."""
    with finite(), oracle.session(observe=False):
        constraint = Constraint(oracle)
        # A tighter residual than rounding allows would never be reached.
        spectrum = curvature(oracle, constraint.lower, iterations, 1e-7 if oracle.y.dtype == torch.float64 else 1e-4)
        (feasibility,) = oracle.read(constraint.lower.feasibility)
        jacobian = max(spectrum.norm, jacobian_norm(oracle, constraint.lower, min(iterations // 4, 5)))
        is_feasible = partial(_is_feasible, oracle, jacobian, thresholds.feasibility_tolerance)
        feasible = is_feasible(constraint.lower)
        lower_minimum = spectrum.least >= -thresholds.curvature_tolerance * spectrum.norm
        around = Neighbourhood(oracle, iterations, thresholds.stationarity_tolerance, is_feasible) if feasible else None
        if oracle.problem.region:
            upper = _judge_constrained(constraint, around, iterations, thresholds)
            lower_minimum = lower_minimum and not (feasible and leave_saddle(oracle, constraint.lower, spectrum))
        else:
            upper = _judge_free(constraint, around, iterations, thresholds, multiplier)
    return Certificate(
        feasibility=feasibility,
        min_curvature=spectrum.least,
        feasible=feasible,
        lower_minimum=lower_minimum,
        curvature_converged=spectrum.converged and math.isfinite(spectrum.least),
        data=data,
        **upper._asdict(),
    )


class _Upper(NamedTuple):
    stationarity: float
    upper_gradient_norm: float
    stationary: bool
    stationarity_converged: bool
    plateau: bool = False


def _judge_free(
    constraint: Constraint,
    around: Neighbourhood | None,
    iterations: int,
    thresholds: Thresholds,
    multiplier: Tensor | None,
) -> _Upper:
    oracle = constraint.oracle
    gradient = torch.cat(oracle.upper()[1:])
    (size,) = oracle.read(gradient.norm())
    enough = max(thresholds.stationarity_tolerance * size, thresholds.negligible)
    residual, converged = constraint.stationarity(gradient, multiplier, iterations, thresholds.kink_radius, enough)
    (stationarity,) = oracle.read(residual.norm())
    if around is None or not stationarity <= enough:
        return _Upper(stationarity, size, stationarity <= enough, converged)
    plateau = around.is_plateau()
    falls = not plateau and stationarity > thresholds.negligible and around.falls_along(residual)
    return _Upper(
        stationarity, size, not (falls or around.unsolved), falls or (converged and not around.unsolved), plateau
    )


def _judge_constrained(
    constraint: Constraint, around: Neighbourhood | None, iterations: int, thresholds: Thresholds
) -> _Upper:
    """`around` is None at an infeasible point."""
    gradient, size, converged = projected_gradient(constraint.oracle, constraint.lower, iterations)
    enough = max(thresholds.stationarity_tolerance * size, thresholds.negligible)
    if around is None:
        return _Upper(float(gradient.norm()), size, converged and float(gradient.norm()) <= enough, converged)
    stationarity = float(around.beyond_kinks(gradient, thresholds.kink_radius, enough).norm())
    if not (converged and stationarity <= enough):
        return _Upper(stationarity, size, False, converged)
    if around.is_plateau():
        return _Upper(stationarity, size, True, converged, plateau=True)
    falls = around.falls_within_bounds(gradient, thresholds.negligible)
    return _Upper(stationarity, size, not (falls or around.unsolved), falls or not around.unsolved)


def _is_feasible(oracle: Oracle, jacobian: float, tolerance: float, lower: LowerGradient) -> bool:
    """Whether a move of length `tolerance`, or of that fraction of y, would cancel v.

    Only H may count y's size in the point's favour. A v that is small because y has run far away counts against it.
    """
    y, along = lower.point.y, unit(lower.y)
    image = oracle.product(lower, along)
    norm, stiffness, in_y, size, acted_on = oracle.read(
        lower.feasibility, image.norm(), image.y.norm(), y.norm(), (along * y).norm()
    )
    relative = in_y * min(size, acted_on * len(y) ** 0.5)
    return bool(norm <= tolerance * max(relative, max(stiffness, _SOFTEST * jacobian) / max(acted_on, 1.0)))
