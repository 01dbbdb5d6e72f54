"""Newton's method on g, which takes a nearly feasible y to the point that it belongs to, and a look at H there."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import vector_norm

from lightning_bilevel.derivatives import LowerGradient, NonFinite, Oracle, Pair
from lightning_bilevel.numerics.conjugate_gradients import conjugate_gradients
from lightning_bilevel.numerics.lanczos import lanczos, least_direction
from lightning_bilevel.numerics.power import unit
from lightning_bilevel.solvers.adaptive.lagrangian import ROUNDINGS

_BUDGET, _LANCZOS = 80, 20
"""Passes for Newton's method, and for the least curvature."""
_TOLERANCE = 1e-3
"""Of both inner iterations."""
_ARRIVED = 1e-2
"""y counts as restored at this share of its first ‖v‖. The steps go on to the cube of that."""
_BACKTRACKS = (1.0, 0.25, 0.05, 0.01)
_NEGATIVE = 1e-4
"""A curvature below minus this share of ‖J‖ is negative, and one within its square is flat."""
_PUSH = 0.01
"""The share of ‖y‖ by which y is pushed off a saddle."""


class Restoration(NamedTuple):
    point: Pair
    loss: float
    """f there, or infinity if y did not arrive."""
    rounding: float
    """The ‖v‖ that the rounding of z alone can cause."""
    escape: Pair | None
    """If g curves downwards: a point just off the saddle, on the side that f prefers."""


def restore(oracle: Oracle, point: Pair) -> Restoration:
    lower = oracle.lower(point, products=True, precise=True)
    jacobian, (size, first) = jacobian_norm(oracle, lower), oracle.read(point.norm(), lower.feasibility)
    error = ROUNDINGS * torch.finfo(point.y.dtype).eps * jacobian
    rounding, enough = error * size, max(ROUNDINGS * error * max(size, 1.0), _ARRIVED * first)
    lower = _newton(oracle, lower, max(rounding, _ARRIVED**3 * first), _NEGATIVE**2 * jacobian)

    def times(w: Tensor) -> Tensor:
        return oracle.product(lower, w).y

    start, point, escape = oracle.normal(oracle.y, "curvature"), lower.point, None
    spectrum = lanczos(times, start, _LANCZOS, _TOLERANCE)
    if spectrum.least < -_NEGATIVE * max(spectrum.norm, jacobian):
        push = least_direction(times, start, spectrum)
        along, size = oracle.read(oracle.upper(point).y @ push, vector_norm(point.y))
        escape = Pair(point.x, point.y - math.copysign(_PUSH * (size or 1.0), along) * push)
    loss, slope = oracle.read(oracle.upper_value(point), lower.feasibility)
    return Restoration(point, loss if slope <= enough else math.inf, rounding, escape)


def jacobian_norm(oracle: Oracle, lower: LowerGradient) -> float:
    """A lower bound on ‖J‖, from two rounds of the power iteration."""
    image = oracle.product(lower, unit(oracle.normal(oracle.y, "jacobian")))
    for _ in range(2):
        image = oracle.product(lower, unit(oracle.transposed_product(lower, image.like(unit(image.joined())))))
    return oracle.read(image.norm())[0]


def _newton(oracle: Oracle, lower: LowerGradient, enough: float, flat: float) -> LowerGradient:
    """Damped steps until ‖v‖ is `enough`. They leave alone what g leaves free: curvatures below `flat`."""
    spent = 0

    def times(w: Tensor) -> Tensor:
        nonlocal spent
        spent += 1
        return oracle.product(lower, w).y

    while spent < _BUDGET:
        (x, y), (value, slope) = lower.point, oracle.read(lower.value, lower.feasibility)
        if slope <= enough:
            break
        step = conjugate_gradients(times, -lower.y, _BUDGET - spent, _TOLERANCE, flat)
        for share in _BACKTRACKS:
            spent += 1
            try:
                nearer = oracle.lower(Pair(x, y.add(step, alpha=share)), products=True, precise=True)
                new_value, new_slope = oracle.read(nearer.value, nearer.feasibility)
            except NonFinite:
                continue
            if new_value < value or new_slope < slope / 2:
                break
        else:
            break
        lower = nearer
    return lower
