"""The step s of the fixed point y = P(y - s∇_y g). Any s has the same solutions, and one near 1/‖H‖ finds them best."""

from collections.abc import Callable

from torch import Tensor

from lightning_bilevel.derivatives.problem import Problem

_ROUNDS, _SHIFT = 3, 1e-3
"""‖H‖ comes from 3 rounds of the power iteration, on secants of length 1e-3 (1 + ‖y‖)."""
_FRACTION, _REACH = 0.25, 0.4
"""s = 0.25 / ‖H‖. Where g is all but linear, ‖∇g‖ / (0.4 (1 + ‖y‖)) stands for ‖H‖."""
_LONGEST_WAIT, _SHORTENING = 50, 10


def shorten_prox_step(problem: Problem) -> None:
    """Backtracking, after a plain proximal step has raised g: s may have been measured where H vanishes."""
    assert problem.prox_step
    problem.prox_step = problem.prox_step[0] / _SHORTENING, problem.prox_step[1]


def refresh_prox_step(problem: Problem, y: Tensor, gradient_at: Callable[[Tensor], Tensor], clock: int) -> float:
    """Measure it again at ever longer intervals."""
    if problem.prox_step and clock < problem.prox_step[1]:
        return problem.prox_step[0]
    base, direction, size = gradient_at(y), problem.y.normal("prox"), problem.length + float(y.norm())
    norm = float(base.norm()) / (_REACH * size)
    for _ in range(_ROUNDS):
        sides = (y + direction * (side * _SHIFT * size / direction.norm()) for side in (1, -1))
        shifted = max(
            (problem.region.clamp("lower", side) for side in sides), key=lambda side: float((side - y).norm())
        )
        direction = gradient_at(shifted) - base
        if not 0 < (secant := float(direction.norm() / (shifted - y).norm())) < float("inf"):
            break
        norm = max(norm, secant)
    step = _FRACTION / norm if 1e-30 < norm < 1e30 else 1.0
    problem.prox_step = step, clock + min(max(clock, 1), _LONGEST_WAIT)
    return step
