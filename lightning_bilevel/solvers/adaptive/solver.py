"""AdaptiveTPHSD: the phases and the switching."""

from dataclasses import dataclass, field
from typing import get_args

import torch
from torch import Tensor

from lightning_bilevel.derivatives import NonFinite, Oracle, Pair, Problem
from lightning_bilevel.derivatives.gradients import UpperGradient
from lightning_bilevel.derivatives.problem import HessianProduct
from lightning_bilevel.errors import check_choice
from lightning_bilevel.numerics.bfgs import DENSE_LIMIT
from lightning_bilevel.solvers.adaptive.cold_start import ColdStart
from lightning_bilevel.solvers.adaptive.descent import WARM_UP, Descent, Overshoot
from lightning_bilevel.solvers.adaptive.divergence import DivergenceTest, Explosion
from lightning_bilevel.solvers.adaptive.double_loop import DoubleLoop
from lightning_bilevel.solvers.adaptive.exact_phase import ExactPhase, Leave
from lightning_bilevel.solvers.adaptive.multiplier import Multiplier
from lightning_bilevel.solvers.adaptive.reduced_phase import ReducedPhase
from lightning_bilevel.solvers.adaptive.regime import NoiseTest
from lightning_bilevel.solvers.adaptive.restraint import Restraint
from lightning_bilevel.solvers.adaptive.single_loop import SingleLoop
from lightning_bilevel.solvers.adaptive.switching import FeasibilityTest
from lightning_bilevel.solvers.adaptive.upper import Evidence, Move
from lightning_bilevel.solvers.adaptive.watchdog import Watchdog
from lightning_bilevel.solvers.base import FRG, TMG, Diverged, PhasedState, Solver, SolverState
from lightning_bilevel.solvers.torch_optimizer import (
    LRSchedulerCallable,
    OptimizerCallable,
    TorchOptimizer,
    check_callables,
)

_TOLERANCE = 0.01
"""The first tolerance, as a share of the largest ‖v‖."""
_FEW = 50
"""Up to this many entries x moves in rounds, each entry with a radius of its own."""
_HANDFUL = 3
"""The few rounds of one run can place this many entries well, and so take over from a TMG that crawls."""
_MAX_EXPLOSIONS = 5
"""A run that explodes more often, each time with shorter steps, has diverged."""


@dataclass(kw_only=True)
class AdaptiveState(PhasedState):
    multiplier: Multiplier
    upper: DoubleLoop | SingleLoop
    lower_optimizer: TorchOptimizer | None
    upper_optimizer: TorchOptimizer | None
    descent: Descent = field(default_factory=Descent)
    noise: NoiseTest = field(default_factory=NoiseTest)
    feasibility: FeasibilityTest = field(default_factory=FeasibilityTest)
    watchdog: Watchdog = field(default_factory=Watchdog)
    divergence: DivergenceTest = field(default_factory=DivergenceTest)
    restraint: Restraint = field(default_factory=Restraint)
    exact: ExactPhase | ReducedPhase = field(default_factory=ExactPhase)


class AdaptiveTPHSD(Solver[AdaptiveState]):
    """The default solver: TPHSD's two phases, with a multiplier and step sizes that it finds itself.

    It is this project's own method. It is measured, not proved. With d a subgradient of f, v = ∇_y g
    and e = d + Jλ, a run starts in FRG::

        FRG:  y takes momentum steps on v, of about 1/‖H‖
              λ takes the same on e_y + δλ, so that e_x tends to the hypergradient
              x waits until y has caught up. Up to 50 entries then take one step a round, and more take
              Adam steps beside y's. When f has clearly risen, the run goes back and continues with shorter steps.
        TMG, once v is within the tolerance:
              without noise, z takes quasi-Newton steps on an augmented Lagrangian
              with noise, the steps of FRG go on and y also descends e_y

    With bounds or proximal terms every step is a projected or proximal one, and without noise TMG is a reduced
    gradient method.

    TMG goes back to FRG, and `SwitchCallback` halves the tolerance, when feasibility is lost, f stops falling or
    the curvature of g turns negative. Multiplying either loss by a constant changes no step. A run that explodes
    ends in a `DivergenceError`, with the last sound parameters in the module.

    Args:
        lower_optimizer: Builds a torch optimiser from the lower parameters, to take y's steps instead.
        lower_scheduler: Builds a scheduler from that optimiser. It advances at every step.
        upper_optimizer: The same for x.
        upper_scheduler: The same for x.
        hold_back: Regularise x against overfitting the upper data, at the price of a biased answer. None
            does so when x has 100 entries or more, and at least one for every four upper samples.
        hessian_product: "auto" takes a finite difference where a check finds it accurate or double
            backward is missing, and double backward otherwise.

    Example:
        >>> from functools import partial
        >>> import torch
        >>> solver = AdaptiveTPHSD(lower_optimizer=partial(torch.optim.AdamW, lr=1e-4))
    """

    honours_constraints = True

    def __init__(
        self,
        lower_optimizer: OptimizerCallable | None = None,
        lower_scheduler: LRSchedulerCallable | None = None,
        upper_optimizer: OptimizerCallable | None = None,
        upper_scheduler: LRSchedulerCallable | None = None,
        hold_back: bool | None = None,
        hessian_product: HessianProduct = "auto",
    ) -> None:
        check_callables("lower_", lower_optimizer, lower_scheduler)
        check_callables("upper_", upper_optimizer, upper_scheduler)
        check_choice("hold_back", hold_back, (None, False, True))
        check_choice("hessian_product", hessian_product, get_args(HessianProduct))
        self.lower_optimizer = lower_optimizer
        self.lower_scheduler = lower_scheduler
        self.upper_optimizer = upper_optimizer
        self.upper_scheduler = upper_scheduler
        self.hold_back = hold_back
        self.hessian_product = hessian_product

    def start(self, problem: Problem) -> AdaptiveState:
        lower, upper = self.lower_optimizer, self.upper_optimizer
        few = problem.x.size <= _FEW and upper is None
        return AdaptiveState(
            phase=FRG,
            tolerance=0.0,
            exact=ReducedPhase() if problem.region else ExactPhase(),
            upper=DoubleLoop.start(problem.x.zeros()) if few else SingleLoop(ColdStart(allowed=not (lower or upper))),
            multiplier=Multiplier(problem.y.zeros()),
            lower_optimizer=None if lower is None else TorchOptimizer(problem, "lower", lower, self.lower_scheduler),
            upper_optimizer=None if upper is None else TorchOptimizer(problem, "upper", upper, self.upper_scheduler),
        )

    def restart(self, problem: Problem, old: SolverState, clock: int) -> AdaptiveState:
        state = super().restart(problem, old, clock)
        state.watchdog.saw_start = not old.steps
        state.feasibility.opens_at += old.steps
        return state

    def step(self, oracle: Oracle, state: AdaptiveState) -> Pair:
        if not state.watchdog.start:
            state.restraint.decide(oracle, self.hold_back)
        try:
            state.noise.update(oracle, with_upper=True)
            point = self._step_exactly(oracle, state) if state.exact.active else self._track(oracle, state)
        except (NonFinite, Overshoot) as trouble:
            point = state.descent.back_off(oracle, trouble)
            state.multiplier.momentum.restart()
            if isinstance(state.upper, DoubleLoop) and not torch.equal(point.x, oracle.x):
                state.upper.retreat(oracle.x - point.x)
        except Explosion as explosion:
            point = self._recover(oracle, state, explosion)
        state.restoring_steps += state.phase == FRG
        return point

    def _track(self, oracle: Oracle, state: AdaptiveState) -> Pair:
        """A step of y. If the rule for x asks for a hypergradient, also one of λ, at the cost of a Hessian product."""
        descent, noise = state.descent, state.noise
        # The first step looks at d in any case, so that a bad start is refused at once.
        d = oracle.upper() if state.upper.wants_hypergradient or not descent.count else None
        value, tracking = d.value if d else oracle.upper_value(), d is not None and descent.count >= WARM_UP
        lower = oracle.lower(products=tracking or descent.wants_product)
        pull = oracle.product(lower, state.multiplier.value) if tracking else None
        mean_slope = state.feasibility.measure(lower.y, state.steps, noise.in_lower)
        f, g, feasibility, size = descent.observe(
            oracle, lower, noise.lower, value, lower.value, mean_slope, oracle.origin.norm()
        )
        state.divergence.check(f, descent.slope, size)
        self._switch(oracle, state, feasibility)
        if state.exact.active:
            return oracle.origin

        v, hypergradient = lower.y, d.x if d and state.upper.wants_hypergradient else None
        if d and pull:
            d = oracle.geometry.restrict(lower, d)
            v, hypergradient = self._step_multiplier(oracle, state, v, d, pull), d.x + pull.x
        del d, pull  # On a large model each vector that is alive counts.

        judged, given = bool(state.watchdog.point), None if state.upper_optimizer else hypergradient
        seen = Evidence(f, given, descent.slope, descent.peak_slope, noise.lower, noise.upper, descent.trust)
        move = state.upper.step(oracle, seen, state.watchdog)
        if state.watchdog.point and not judged:  # The start may be far from feasible, with an f that means nothing.
            state.divergence.accept(f, descent.peak_slope, size)
        if move.y is None and move.x is not oracle.x:
            move = move._replace(x=state.restraint.confine(oracle, move.x, state.upper.unit))

        # A user's optimiser changes in place, so it comes after all that can fail.
        if state.lower_optimizer:
            state.step_size = state.lower_optimizer.rate
            y = descent.follow(oracle, state.lower_optimizer.step(oracle, v, g))
            y = oracle.geometry.settle(lower, y, state.step_size * descent.trust)
        else:
            y, state.step_size = descent.step(oracle, lower, v, noise.lower), descent.rate(oracle, noise.lower)
        if state.upper_optimizer and isinstance(state.upper, SingleLoop) and hypergradient is not None:
            hypergradient = oracle.geometry.downhill(oracle.x, hypergradient)
            x = oracle.x.lerp(state.upper_optimizer.step(oracle, hypergradient, f), descent.trust * state.upper.caution)
            move = move if move.jump else Move(x)
        if move.x is not oracle.x:
            move = move._replace(x=oracle.geometry.project(move.x))
        return self._land(state, move, y)

    def _step_multiplier(self, oracle: Oracle, state: AdaptiveState, v: Tensor, d: UpperGradient, pull: Pair) -> Tensor:
        """A step of λ, given Jλ as `pull`. It returns what y is to descend."""
        descent, multiplier, regime = state.descent, state.multiplier, state.noise.lower
        rate = descent.stable_rate(regime) * descent.trust * regime.multiplier_rate
        norm, floor = descent.curvature.norm, state.restraint.damping
        stretch = multiplier.step(oracle, d.y, pull.y, norm, rate, floor, state.noise.upper)
        descent.curvature.at_least(regime.proof * stretch)
        if state.phase == FRG or not multiplier.peak_gradient:
            return v
        # e_y is the part of d_y that no λ cancels: f's say where g leaves y free. It gets half the tolerance.
        return v.add(d.y + pull.y, alpha=state.tolerance / 2 / multiplier.peak_gradient / state.upper.duty)

    def _land(self, state: AdaptiveState, move: Move, y: Tensor) -> Pair:
        if move.jump:
            state.descent.expect_jump()
            state.multiplier = Multiplier(torch.zeros_like(y))
        if move.y is None:
            return Pair(move.x, y)
        state.descent.forget()
        return Pair(move.x, move.y)

    def _switch(self, oracle: Oracle, state: AdaptiveState, feasibility: float) -> None:
        test = state.feasibility
        test.observe(state.descent.slope, state.steps)
        if not state.switches:
            state.tolerance = _TOLERANCE * state.descent.peak_slope
        exact, feasible = self._is_exact(state), feasibility <= state.tolerance
        # On a large problem the steps of FRG are the faster ones, and where TMG has failed they are the surer.
        early = len(oracle.x) + len(oracle.y) <= DENSE_LIMIT
        early &= all(switch["reason"] == "negative_curvature" for switch in state.switches[1::2])
        ready = (early or state.upper.settled) and (feasible or test.stalled) if exact else feasible
        if state.phase == FRG and ready and state.steps >= test.opens_at:
            state.switch(oracle.clock, "feasible" if feasible else "stalled")
        if state.phase == TMG and exact:
            state.exact.begin(oracle, state.multiplier.value, state.descent.peak_slope, len(oracle.x) <= _HANDFUL)
        elif state.phase == TMG and test.is_lost(feasibility, state.tolerance, state.steps):
            self._leave(oracle, state, "infeasible")

    def _step_exactly(self, oracle: Oracle, state: AdaptiveState) -> Pair:
        try:
            if state.noise.in_either:
                raise Leave("stalled", oracle.origin)
            point = state.exact.step(oracle)
            state.divergence.check(*state.exact.figures)
        except Leave as leave:
            self._leave(oracle, state, leave.reason)
            point = self._land(state, Move(*leave.point, jump=True), oracle.y)
        state.descent.vouch_for(oracle.origin)
        return point

    def _is_exact(self, state: AdaptiveState) -> bool:
        """Whether the problem is to be solved as it stands, to full precision, by the solver's own steps."""
        return not (state.noise.in_either or state.restraint.active or self.lower_optimizer or self.upper_optimizer)

    def _leave(self, oracle: Oracle, state: AdaptiveState, reason: str) -> None:
        state.switch(oracle.clock, reason)
        state.tolerance = state.tolerance or _TOLERANCE * state.descent.peak_slope
        state.feasibility.close(state.steps, len(state.switches) // 2)
        if state.exact.active:
            state.exact = type(state.exact)()
            state.upper.forget()

    def _recover(self, oracle: Oracle, state: AdaptiveState, explosion: Explosion) -> Pair:
        """Go back with shorter steps of x, unless y has exploded by itself."""
        watchdog = state.watchdog
        state.divergence.explosions += 1
        if state.divergence.explosions > _MAX_EXPLOSIONS or torch.equal(watchdog.start[0], oracle.x):
            raise Diverged(str(explosion), Pair(*watchdog.better_point))
        if state.divergence.explosions > 1:  # An x under which y explodes slowly can have been kept.
            watchdog.point = []
        sound = self._land(state, watchdog.go_back(), oracle.y)
        state.upper.retreat(oracle.x - sound.x)
        state.descent, state.feasibility.mean_v = Descent(retreats=state.descent.retreats), None
        if state.phase == TMG:
            self._leave(oracle, state, "infeasible")
        return sound

    def multiplier(self, state: AdaptiveState) -> Tensor | None:
        return state.exact.multiplier if state.exact.active else state.multiplier.value

    def advice(self, state: AdaptiveState) -> list[str]:
        notes = []
        if not (state.watchdog.point or state.switches or state.upper_optimizer):
            notes.append("The run was too short for x: y had not yet caught up.")
        if returns := state.watchdog.returns:
            notes.append(
                f"A move of x was taken back {'once' if returns == 1 else f'{returns} times'}, as it did not help."
            )
        if state.restraint.active:
            notes.append(
                "x is large for the upper data, so it was held back from fitting them exactly and will not "
                "be stationary. Judge it by `refit`."
            )
        if state.descent.retreats > max(5, state.steps / 50):
            notes.append(
                f"{state.descent.retreats} steps were taken back after an overshoot or a non-finite value. "
                "Check the data for NaN and outliers, and whether the answer lies on the edge of a loss's domain."
            )
        return notes
