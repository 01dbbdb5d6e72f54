"""The ordinary step: y descends g, λ tracks the hypergradient, and a rule moves x under the watchdog."""

import torch
from torch import Tensor

from lightning_bilevel.derivatives import LowerGradient, NonFinite, Oracle, Pair
from lightning_bilevel.derivatives.gradients import UpperGradient
from lightning_bilevel.numerics.statistics import Mean
from lightning_bilevel.solvers.adaptive.double_loop import DoubleLoop
from lightning_bilevel.solvers.adaptive.loop import Loop
from lightning_bilevel.solvers.adaptive.state import AdaptiveState
from lightning_bilevel.solvers.base import TMG
from lightning_bilevel.solvers.descent import Descent

_NOISY_RATE = 0.3
"""λ's rate under noise, over the stable one without. It is never annealed, and a noisy λ is a noisy hypergradient."""


def track(oracle: Oracle, state: AdaptiveState, loop: Loop, selects: bool) -> Pair:
    """One gradient of g. Where `loop` asks for a hypergradient, also one of f and one Hessian-vector product."""
    descent, watchdog, warm_up = state.descent, state.watchdog, state.warm_up
    in_evaluation = oracle.evaluation_value()
    wanted = warm_up.trained and loop.wants_hypergradient and not descent.is_racing  # Both take much memory.
    in_training = None if wanted else oracle.upper_value()
    lower = oracle.lower(products=wanted or not descent.curvature.wait)
    image = state.multiplier.image(oracle, lower) if wanted else None
    d = oracle.upper() if wanted else None  # After the product, which sets the peak of memory.
    in_training = d.value if d else in_training
    assert in_training is not None
    if not descent.accept(oracle, lower, state.noise.in_lower):
        return back_off(oracle, state, loop)
    descent.curvature.follow(oracle, lower, state.noise.in_lower)

    judged = in_training if in_evaluation is None else in_evaluation
    mean_v = state.feasibility.average(lower.y, descent.norm, state.steps, state.noise.in_lower)
    f, judged_f, g, state.feasibility.value, size = oracle.read(
        in_training, judged, lower.value, mean_v.norm(), oracle.origin.norm()
    )
    level = watchdog.observe(oracle, judged_f, g)
    if watchdog.has_exploded(size) or (level and watchdog.rejects(oracle, level, state.coordinates.scale)):
        return _go_back(oracle, state, loop, size)
    if level and not state.upper_optimizer and (point := warm_up.restart(oracle, watchdog, level, descent)):
        state.double_loop, state.convexity.next_test = DoubleLoop(), 0
        state.descent, state.feasibility.mean_v = Descent(retreats=descent.retreats), None
        return state.jump(point)
    may_memorise = state.coordinates.x_per_sample and loop is state.single_loop and not state.noise.in_lower
    if level and may_memorise and (point := warm_up.cold_start(oracle, watchdog)):
        return state.jump(point)

    x, v, hypergradient = oracle.x, lower.y, None
    if d and image:
        v, hypergradient = _step_multiplier(oracle, state, lower, d, image, selects)
        if state.coordinates.x_per_sample:
            state.coordinates.held_out.update(oracle, oracle.origin, d)
    del d, image  # On a large model each vector that is alive counts.
    warm_up.observe(oracle, watchdog, level, judged_f - f, descent.is_racing)
    if warm_up.trained:
        x = _step_x(oracle, state, loop, hypergradient, level, in_training)
    y, state.step_size = descent.step(oracle, lower, v, state.noise.in_lower, state.lower_optimizer)
    return Pair(x, y)


def back_off(oracle: Oracle, state: AdaptiveState, loop: Loop, failure: NonFinite | None = None) -> Pair:
    """Undo the last step."""
    point = state.descent.back_off(oracle, failure)
    state.multiplier.momentum.restart()
    if loop.has_rounds and not torch.equal(point.x, oracle.x):  # Short steps shrink with `trust`.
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
    oracle: Oracle, state: AdaptiveState, lower: LowerGradient, d: UpperGradient, image: Pair, selects: bool
) -> tuple[Tensor, Tensor]:
    """A step of λ, given Jλ. It returns the direction for y to descend, and the hypergradient."""
    descent, multiplier, noisy = state.descent, state.multiplier, state.noise.in_lower
    d, v = oracle.geometry.restrict(lower, d), lower.y
    rate = descent.stable_rate(noisy) * descent.trust * (_NOISY_RATE if noisy else 1.0)
    floor = state.coordinates.damping
    multiplier.step(oracle, d.y, image.y, descent.curvature.norm, rate, floor, state.noise.in_either)
    if selects and state.phase == TMG and multiplier.peak_gradient:
        # d_y + Hλ tends to ∇_y f projected onto the null space of H. It gets half the tolerance.
        v = v.add(d.y + image.y, alpha=state.tolerance / 2 / multiplier.peak_gradient)
    return v, d.x + image.x


def _step_x(
    oracle: Oracle, state: AdaptiveState, loop: Loop, hypergradient: Tensor | None, level: Mean | None, f: Tensor
) -> Tensor:
    coordinates, gradient = state.coordinates, None
    if hypergradient is not None and not state.upper_optimizer:
        gradient = coordinates.gradient(oracle, oracle.origin, hypergradient, state.descent.peak_norm, state.watchdog)
    if (step := loop.step(oracle, gradient, level, state.watchdog, coordinates.scale)) is not None:
        step = step.where(step * coordinates.scale.growth < 0, 0.0) if state.warm_up.stale else step
        if loop.has_rounds:
            state.begin_round()
        return coordinates.move(oracle, step if loop.has_rounds else step.mul_(state.descent.trust))
    if state.upper_optimizer and hypergradient is not None and not (state.single_loop.paused or state.warm_up.stale):
        x = state.upper_optimizer.step(oracle, oracle.geometry.downhill(oracle.x, hypergradient), f)
        return oracle.geometry.project(oracle.x.lerp(x, state.descent.trust * state.single_loop.caution))
    return oracle.x
