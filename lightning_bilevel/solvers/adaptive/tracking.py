"""The ordinary step: y descends g, λ tracks the hypergradient, and a rule moves x under the watchdog."""

import torch
from torch import Tensor

from lightning_bilevel.derivatives import LowerGradient, NonFinite, Oracle, Pair
from lightning_bilevel.derivatives.gradients import UpperGradient
from lightning_bilevel.numerics.statistics import Mean
from lightning_bilevel.solvers.adaptive.double_loop import DoubleLoop
from lightning_bilevel.solvers.adaptive.newton_loop import NewtonLoop
from lightning_bilevel.solvers.adaptive.single_loop import SingleLoop
from lightning_bilevel.solvers.adaptive.state import AdaptiveState, Loop
from lightning_bilevel.solvers.base import TMG
from lightning_bilevel.solvers.descent import Descent

_NOISY_RATE = 0.5
"""λ's rate over y's stable one under noise. It is never annealed, and a noisy λ is a noisy hypergradient."""


def track(oracle: Oracle, state: AdaptiveState, loop: Loop) -> Pair:
    """One gradient of g. Where `loop` asks for a hypergradient, also one of f and one Hessian-vector product."""
    descent, watchdog, warm_up = state.descent, state.watchdog, state.warm_up
    rule = None if isinstance(loop, NewtonLoop) else loop  # That one takes its steps by itself.
    in_evaluation = oracle.evaluation_value()
    wanted = bool(rule and warm_up.over and rule.wants_hypergradient)
    in_training = None if wanted else oracle.upper_value()
    lower = oracle.lower(products=wanted or descent.wants_product)
    image = state.multiplier.image(oracle, lower) if wanted else None
    d = oracle.upper() if wanted else None  # After the product, which sets the peak of memory.
    in_training = d.value if d else in_training
    assert in_training is not None
    if not descent.accept(oracle, lower, state.noise.in_lower):
        return back_off(oracle, state, loop)

    judged = in_training if in_evaluation is None else in_evaluation
    mean_v = state.feasibility.average(lower.y, descent.norm, state.steps, state.noise.in_lower)
    f, judged_f, g, state.feasibility.value, size = oracle.read(
        in_training, judged, lower.value, mean_v.norm(), oracle.origin.norm()
    )
    level = watchdog.observe(oracle, judged_f)
    if watchdog.has_exploded(size) or (level and watchdog.rejects(oracle, level, state.coordinates.scale)):
        return _go_back(oracle, state, loop, size)
    if level and not state.upper_optimizer and (point := warm_up.restart(oracle, watchdog, level, descent)):
        state.double_loop, state.convexity.next_test = DoubleLoop(), 0
        state.descent, state.feasibility.mean_v = Descent(retreats=descent.retreats), None
        return state.jump(point)
    may_memorise = state.coordinates.crowding and loop is state.single_loop and not state.noise.in_lower
    if level and may_memorise and (point := warm_up.cold_start(oracle, watchdog)):
        return state.jump(point)

    x, v, hypergradient = oracle.x, lower.y, None
    if rule and d and image:
        v, hypergradient = _step_multiplier(oracle, state, lower, d, image, rule.duty)
    del d, image  # On a large model each vector that is alive counts.
    if rule:
        warm_up.observe(oracle, watchdog, level, judged_f - f)
    if rule and warm_up.over:
        x = _step_x(oracle, state, rule, hypergradient, level, f)
    return Pair(x, _step_y(oracle, state, lower, v, g))


def back_off(oracle: Oracle, state: AdaptiveState, loop: Loop, failure: NonFinite | None = None) -> Pair:
    """Undo the last step."""
    point = state.descent.back_off(oracle, failure)
    state.multiplier.momentum.restart()
    if not (isinstance(loop, SingleLoop) or torch.equal(point.x, oracle.x)):  # Its steps shrink with `trust`.
        loop.reject(oracle)
    return point


def _go_back(oracle: Oracle, state: AdaptiveState, loop: Loop, size: float) -> Pair:
    """Undo the moves of x since the kept point."""
    if state.watchdog.has_exploded(size):
        if not state.watchdog.x_has_moved(oracle):
            raise state.watchdog.divergence(size)
        state.descent, state.feasibility.mean_v = Descent(retreats=state.descent.retreats), None
    loop.reject(oracle)
    return state.jump(state.watchdog.go_back(oracle))


def _step_multiplier(
    oracle: Oracle, state: AdaptiveState, lower: LowerGradient, d: UpperGradient, image: Pair, duty: float
) -> tuple[Tensor, Tensor]:
    """A step of λ, given Jλ. It returns the direction for y to descend, and the hypergradient."""
    descent, multiplier, noisy = state.descent, state.multiplier, state.noise.in_lower
    d, v = oracle.geometry.restrict(lower, d), lower.y
    rate = descent.stable_rate(noisy) * descent.trust * (_NOISY_RATE if noisy else 1.0)
    floor = state.coordinates.damping
    multiplier.step(oracle, d.y, image.y, descent.curvature.norm, rate, floor, state.noise.in_either)
    if state.phase == TMG and multiplier.peak_gradient:
        # d_y + Hλ tends to ∇_y f projected onto the null space of H. On average it gets half the tolerance.
        v = v.add(d.y + image.y, alpha=state.tolerance / 2 / multiplier.peak_gradient / duty)
    return v, d.x + image.x


def _step_x(
    oracle: Oracle,
    state: AdaptiveState,
    rule: DoubleLoop | SingleLoop,
    hypergradient: Tensor | None,
    level: Mean | None,
    f: float,
) -> Tensor:
    coordinates, gradient = state.coordinates, None
    if hypergradient is not None and not state.upper_optimizer:
        gradient = coordinates.gradient(oracle, oracle.origin, hypergradient, state.descent.peak_norm)
    if (step := rule.step(oracle, gradient, level, state.watchdog, coordinates.scale)) is not None:
        if isinstance(rule, SingleLoop):
            return coordinates.move(oracle, step.mul_(state.descent.trust))
        state.begin_round()
        return coordinates.move(oracle, step)
    if state.upper_optimizer and hypergradient is not None and not state.single_loop.paused:
        x = state.upper_optimizer.step(oracle, oracle.geometry.downhill(oracle.x, hypergradient), f)
        return oracle.geometry.project(oracle.x.lerp(x, state.descent.trust * state.single_loop.caution))
    return oracle.x


def _step_y(oracle: Oracle, state: AdaptiveState, lower: LowerGradient, v: Tensor, g: float) -> Tensor:
    descent, noisy = state.descent, state.noise.in_lower
    if state.lower_optimizer is None:
        y, state.step_size = descent.step(oracle, lower, v, noisy), descent.rate(oracle, noisy)
        return y
    state.step_size = state.lower_optimizer.rate
    y = descent.follow(oracle, state.lower_optimizer.step(oracle, v, g))
    return oracle.geometry.settle(lower, y, state.step_size * descent.trust)
