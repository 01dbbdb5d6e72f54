"""The lower problem at one x, by the semismooth Newton method with Levenberg–Marquardt damping."""

import math
from contextlib import suppress
from typing import NamedTuple

import torch
from torch import Tensor

from lightning_bilevel.derivatives import LowerGradient, NonFinite, Oracle, Pair
from lightning_bilevel.derivatives.constraints.prox_step import shorten_prox_step
from lightning_bilevel.implicit.curvature import equilibration, row_norms
from lightning_bilevel.numerics.conjugate_gradients import LinearSolution, conjugate_gradients
from lightning_bilevel.numerics.power import unit
from lightning_bilevel.numerics.rounding import root_epsilon, rounding

_CG_ITERATIONS = 100
_LOOSE, _TIGHT = 0.3, 1e-3
"""The range of the forcing term: the relative residual of each Newton system (Dembo, Eisenstat and Steihaug, 1982)."""
_GROWTH = 4.0
"""The trust radius starts at 1 + ‖y‖. After a backtrack it grows by this factor a step, until it is back there."""
_BACKTRACKS = (1.0, 0.3, 0.1, 0.02, 0.002)
_REMEASURE = 1e-3
"""The rows of H are measured again when ‖v‖ has fallen by this factor."""
_SHORT_STEPS = 5
"""At a degenerate minimum ‖v‖ falls for ever, and this many short steps in a row are enough."""
_PROXIMAL_STEPS, _MOMENTUM = 30, 0.95


class LowerSolution(NamedTuple):
    lower: LowerGradient
    """g and v at the last point."""
    converged: bool
    """Whether that point is stationary. `leave_saddle` tells whether it is a minimum."""

    @property
    def point(self) -> Pair:
        return self.lower.point


def linearise(oracle: Oracle, point: Pair) -> LowerGradient:
    """g and v at a point, prepared for many accurate Hessian-vector products."""
    return oracle.lower(point, products=True, precise=True)


def solve_lower(
    oracle: Oracle, start: Pair, passes: int, tolerance: float = 0.0, radius: float = math.inf
) -> LowerSolution:
    """Descend g in y from `start`, with about `passes` gradients and Hessian-vector products.

    It has converged when ‖v‖ is under `tolerance` or is no more than the rounding of y would cause, or when Newton's
    steps are under √ε · (1 + ‖y‖) and no longer help. Directions that g leaves free stay where they are.
    `radius` limits the first step.

    Raises:
        NonFinite: If g is not finite at `start`.
    """
    lower = linearise(oracle, oracle.geometry.admit(start))
    (first,) = oracle.read(lower.feasibility)
    rows, measured_at = torch.zeros_like(lower.y), first if tolerance else math.inf
    residual, short_steps = first, 0
    while residual > tolerance:
        if residual < _REMEASURE * measured_at:
            rows, measured_at, passes = row_norms(oracle, lower), residual, passes - 2
        y = lower.point.y
        noise, size = oracle.read(rounding(rows) * (rows * y).norm(), oracle.problem.length + y.norm())
        if residual <= noise or passes < 2:
            return LowerSolution(lower, residual <= noise)
        radius = min(radius, size)
        forcing = max(_TIGHT if short_steps else min(residual / first, _LOOSE), _TIGHT, noise / residual / 2)
        step = _newton_step(oracle, lower, rows, radius, min(passes - 1, _CG_ITERATIONS), forcing)
        (length,) = oracle.read(_distance(oracle, lower, step.vector))
        short = length <= min(root_epsilon(rows) * size, radius / _GROWTH)
        nearer, fraction, trials = _backtrack(oracle, lower, step.vector, _BACKTRACKS[: 1 if short else None])
        passes, short_steps = passes - step.iterations - trials, (short_steps + 1) * short
        radius = _GROWTH * radius if fraction == 1 or short else fraction * length
        if lower.smooth and not short and fraction < _BACKTRACKS[1]:  # The step misjudged which entries are free.
            nearer, passes = _proximal_gradient(oracle, nearer), passes - _PROXIMAL_STEPS
            (moved,) = oracle.read((nearer.point.y - lower.point.y).norm())
            radius = max(radius, moved, root_epsilon(rows) * size if moved else 0)  # Beside a maximum they hardly move.
        lower, before, (residual,) = nearer, residual, oracle.read(nearer.feasibility)
        if not radius or short_steps >= (2 if residual > before / 2 else _SHORT_STEPS):
            return LowerSolution(lower, short)
    return LowerSolution(lower, True)


def _newton_step(
    oracle: Oracle, lower: LowerGradient, rows: Tensor, radius: float, iterations: int, forcing: float
) -> LinearSolution:
    """Solves (H + δ)s = -v. δ = ‖v‖ / radius keeps s within the radius unless H is indefinite.

    A floor under δ keeps the rounding error of v from moving y along the null space of H.
    """
    damping = lower.feasibility / radius + root_epsilon(rows) ** (4 / 3) * rows
    target = oracle.geometry.newton_target(lower)
    scaling = equilibration(rows + damping)

    def system(w: Tensor) -> Tensor:
        return oracle.product(lower, scaling * w).y.addcmul(scaling * w, damping).mul_(scaling)

    step = conjugate_gradients(system, scaling * target, iterations, forcing)
    if not step.indefinite:
        return step._replace(vector=scaling * step.vector)
    direction = scaling * step.vector if step.iterations > 1 else target  # g curves downwards: go as far as is trusted.
    return step._replace(vector=radius * unit(direction))


def _distance(oracle: Oracle, lower: LowerGradient, step: Tensor) -> Tensor:
    distance: Tensor = (oracle.geometry.advance(lower, step) - lower.point.y).norm()
    return distance


def _backtrack(
    oracle: Oracle, lower: LowerGradient, step: Tensor, fractions: tuple[float, ...]
) -> tuple[LowerGradient, float, int]:
    """The first point that lowers g, or lowers ‖v‖ where g is level to rounding; its fraction; and the trials made."""
    value, residual = oracle.read(lower.value, lower.feasibility)
    for trials, fraction in enumerate(fractions, 1):
        with suppress(NonFinite):
            trial = linearise(oracle, Pair(lower.point.x, oracle.geometry.advance(lower, step, fraction)))
            new_value, new_residual = oracle.read(trial.value, trial.feasibility)
            if new_value < value or (new_residual < residual and new_value <= value + rounding(step) * abs(value)):
                return trial, fraction, trials
    return lower, 0.0, len(fractions)


def _proximal_gradient(oracle: Oracle, lower: LowerGradient) -> LowerGradient:
    """Steps with momentum for as long as g falls. They identify the active set."""
    move = torch.zeros_like(lower.y)
    with suppress(NonFinite):
        for _ in range(_PROXIMAL_STEPS):
            trial = oracle.lower(Pair(lower.point.x, oracle.geometry.advance(lower, _MOMENTUM * move)))
            fall, size = oracle.read(lower.value - trial.value, lower.value.abs())
            if fall > 0:
                lower, move = trial, trial.point.y - lower.point.y
            elif move.any() or not -fall > root_epsilon(move) * size:
                break
            else:
                shorten_prox_step(oracle.problem)
                lower = oracle.lower(lower.point)
    return linearise(oracle, lower.point)
