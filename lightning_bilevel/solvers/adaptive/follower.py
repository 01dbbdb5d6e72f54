"""y as a function of x: the nearby minimum of g within its bounds, and the slope of f along that."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from lightning_bilevel.derivatives import LowerGradient, NonFinite, Oracle, Pair
from lightning_bilevel.numerics.conjugate_gradients import conjugate_gradients
from lightning_bilevel.numerics.lanczos import Spectrum, lanczos, least_direction
from lightning_bilevel.numerics.least_squares import least_squares
from lightning_bilevel.solvers.adaptive.lagrangian import ROUNDINGS

_INNER, _INNER_TOLERANCE = 50, 1e-3
"""Of conjugate gradients."""
_FIRST_RADIUS, _GROWTH = 0.3, 4.0
"""Of the damping's trust region, as a share of 1 + ‖y‖."""
_BACKTRACKS = (1.0, 0.3, 0.1, 0.02, 0.002)
_COASTING, _MOMENTUM = 30, 0.95
_CONFIRMATIONS = 3
_LANCZOS, _PUSH = 20, 0.01
"""Iterations for the direction of least curvature, and the share of 1 + ‖y‖ at which g is compared along it."""


class Answer(NamedTuple):
    lower: LowerGradient
    loss: float
    """f there, or infinity if y did not arrive."""


class Slope(NamedTuple):
    gradient: Pair
    """The hypergradient, and f's slope along the directions that g leaves free."""
    multiplier: Tensor
    converged: bool


def answer(oracle: Oracle, point: Pair, passes: int) -> Answer:
    lower, arrived = minimise(oracle, point, passes)
    return Answer(lower, oracle.read(oracle.upper_value(lower.point))[0] if arrived else math.inf)


def minimise(oracle: Oracle, point: Pair, passes: int) -> tuple[LowerGradient, bool]:
    """Where the semismooth Newton method with Levenberg–Marquardt damping ends, and whether it arrived."""
    lower = oracle.lower(oracle.geometry.admit(point), products=True, precise=True)
    usual = oracle.problem.prox_step
    try:
        return _newton(oracle, lower, passes)
    finally:
        oracle.problem.prox_step = usual


def _newton(oracle: Oracle, lower: LowerGradient, passes: int) -> tuple[LowerGradient, bool]:
    point, usual = lower.point, oracle.problem.prox_step
    geometry, precision = oracle.geometry, torch.finfo(point.y.dtype).eps
    value, slope, size = oracle.read(lower.value, lower.feasibility, point.y.norm() + 1)
    radius, norm, bend, damping, short, arrived = _FIRST_RADIUS * size, 0.0, 0.0, 0.0, 0, slope == 0

    def times(w: Tensor) -> Tensor:
        nonlocal passes, norm, bend
        image = oracle.product(lower, w).y
        stretch, bend = oracle.read(image.norm() / w.norm(), image @ w / (w @ w))
        passes, norm = passes - 1, max(norm, stretch)
        return image.add(w, alpha=damping)

    while passes > 0 and not arrived:
        damping, bend, passes = slope / radius + ROUNDINGS**2 * precision * norm, 0.0, passes - 1
        push = conjugate_gradients(times, geometry.newton_target(lower), _INNER, _INNER_TOLERANCE)
        if bend <= -damping:  # g curves downwards by more than the damping makes up for.
            radius = slope / (-2 * bend)
            continue
        (length,) = oracle.read((geometry.advance(lower, push) - lower.point.y).norm())
        short, before = (short + 1) * (length <= min(precision**0.5 * size, radius / _GROWTH)), slope
        for share in _BACKTRACKS[: 1 if short else None]:
            passes -= 1
            try:
                nearer = oracle.lower(Pair(point.x, geometry.advance(lower, push, share)), products=True, precise=True)
                new_value, new_slope = oracle.read(nearer.value, nearer.feasibility)
            except NonFinite:
                continue
            if new_value < value or (new_slope < slope and new_value <= value + ROUNDINGS * precision * abs(value)):
                lower, value, slope = nearer, new_value, new_slope
                radius = min(radius * _GROWTH, size) if share == 1 else share * length
                break
        else:
            share, arrived = 0.0, not short and slope <= ROUNDINGS**2 * precision * norm * size
        # A short step that leaves the slope as it was may have met a kink, so it has to be repeated.
        arrived |= short >= _CONFIRMATIONS or (short > 0 and slope <= before / 10)
        if share < _BACKTRACKS[1] and not arrived:  # Newton's step was wrong about which entries are free.
            point, passes = _coast(oracle, lower), passes - _COASTING * bool(lower.smooth)
            if point is lower.point:
                if not share:
                    arrived = short > 0
                    break
                if usual and lower.smooth:  # Too long an s takes free entries for stuck ones.
                    oracle.problem.prox_step = max(share * lower.smooth.step, precision**0.5 * usual[0]), usual[1]
            else:
                radius = max(radius, oracle.read((point.y - lower.point.y).norm())[0])
            lower = oracle.lower(point, products=True, precise=True)
            value, slope = oracle.read(lower.value, lower.feasibility)
        arrived |= slope == 0
    return lower, arrived


def _coast(oracle: Oracle, lower: LowerGradient) -> Pair:
    """Proximal gradient steps with momentum, for as long as g falls. They sort the free entries from the stuck."""
    move = torch.zeros_like(lower.y)
    for _ in range(_COASTING if lower.smooth else 0):
        try:
            nearer = oracle.lower(Pair(lower.point.x, oracle.geometry.advance(lower, _MOMENTUM * move)))
            if not oracle.read(lower.value - nearer.value)[0] > 0:
                break
        except NonFinite:
            break
        lower, move = nearer, nearer.point.y - lower.point.y
    return lower.point


def slope_at(oracle: Oracle, lower: LowerGradient, iterations: int) -> Slope:
    d = oracle.geometry.restrict(lower, oracle.upper(lower.point))
    tolerance = torch.finfo(d.x.dtype).eps ** 0.5

    def times(w: Tensor) -> Tensor:
        return oracle.product(lower, w).y

    multiplier = conjugate_gradients(times, -d.y, iterations, tolerance / ROUNDINGS)
    pull, free = oracle.product(lower, multiplier), torch.zeros_like(d.y)
    left, size = oracle.read((d.y + pull.y).norm(), d.y.norm())
    if not (converged := left <= ROUNDINGS * tolerance * size):  # H may be singular.
        least, converged = least_squares(times, times, -d.y, iterations, tolerance**1.5)
        other = oracle.product(lower, least)
        if converged or oracle.read((d.y + other.y).norm())[0] < left:
            multiplier, pull, free = least, other, (d.y + other.y) * converged
    return Slope(Pair(d.x + pull.x, free), multiplier, converged)


def curvature(oracle: Oracle, lower: LowerGradient, iterations: int, tolerance: float) -> tuple[Spectrum, Tensor]:
    """Of H on the free entries, with the direction of its least eigenvalue."""
    start = oracle.geometry.free(lower, oracle.normal(oracle.y, "curvature"))
    if not start.any():
        return Spectrum(0.0, 0.0, True, []), start

    def times(w: Tensor) -> Tensor:
        return oracle.product(lower, w).y

    spectrum = lanczos(times, start, iterations, tolerance)
    return spectrum, least_direction(times, start, spectrum)


def way_down(oracle: Oracle, lower: LowerGradient, direction: Tensor | None = None) -> Pair | None:
    """A nearby point with a lower g, on the side that f prefers. It exposes an inflection as well as a saddle."""
    if direction is None:
        direction = curvature(oracle, lower, _LANCZOS, _INNER_TOLERANCE)[1]
    (x, y), found = lower.point, []
    value, size = oracle.read(lower.value, y.norm() + 1)
    for side in (1, -1) if direction.any() else ():
        point = Pair(x, oracle.geometry.advance(lower, side * _PUSH * size * direction))
        try:
            there, loss = oracle.read(oracle.lower(point).value, oracle.upper_value(point))
        except NonFinite:
            continue
        if there < value - ROUNDINGS**2 * torch.finfo(y.dtype).eps * max(abs(value), _PUSH**2):
            found.append((loss, point))
    return min(found, key=lambda side: side[0])[1] if found else None
