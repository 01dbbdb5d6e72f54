"""AdaptiveTPHSD: the phases and the switching."""

from dataclasses import dataclass, field
from typing import get_args

from torch import Tensor
from torch.linalg import vector_norm

from lightning_bilevel.derivatives import NonFinite, Oracle, Pair, Problem
from lightning_bilevel.derivatives.problem import HessianProduct
from lightning_bilevel.errors import check_choice
from lightning_bilevel.solvers.adaptive.bfgs import DENSE_LIMIT
from lightning_bilevel.solvers.adaptive.descent import Descent, Overshoot
from lightning_bilevel.solvers.adaptive.gate import Gate
from lightning_bilevel.solvers.adaptive.haven import Haven
from lightning_bilevel.solvers.adaptive.metric import Metric
from lightning_bilevel.solvers.adaptive.multiplier import Multiplier
from lightning_bilevel.solvers.adaptive.polish import Leave, Polish
from lightning_bilevel.solvers.adaptive.restraint import Restraint
from lightning_bilevel.solvers.adaptive.upper import UpperStep, measure_unit
from lightning_bilevel.solvers.base import FRG, TMG, PhasedState, Solver
from lightning_bilevel.solvers.torch_optimizer import (
    LRSchedulerCallable,
    OptimizerCallable,
    TorchOptimizer,
    check_callables,
)

_TOLERANCE = 0.01
"""The first tolerance, as a share of the largest ‖v‖."""


@dataclass(kw_only=True)
class AdaptiveState(PhasedState):
    multiplier: Multiplier
    lower_optimizer: TorchOptimizer | None
    upper_optimizer: TorchOptimizer | None
    descent: Descent = field(default_factory=Descent)
    upper: UpperStep = field(default_factory=UpperStep)
    gate: Gate = field(default_factory=Gate)
    polish: Polish = field(default_factory=Polish)
    haven: Haven = field(default_factory=Haven)
    polishing: bool = False
    restraint: Restraint = field(default_factory=Restraint)


class AdaptiveTPHSD(Solver[AdaptiveState]):
    """The default solver: TPHSD's two phases, with a multiplier and step sizes that it finds itself.

    It is this project's own method. It is measured, not proved. With d a subgradient of f, v = ∇_y g,
    u = Jv and e = d + Jλ, a run starts in FRG::

        FRG:  y takes momentum steps on v, of about 1/‖H‖
              λ takes the same on e_y + δλ
              x takes Adam steps on e_x, which tends to the hypergradient
        TMG, once v is within the tolerance:
              without noise, z takes quasi-Newton steps on e + ρu, and λ ← λ + ρv
              with noise, the steps of FRG go on and y also descends e_y

    With x held back and no noise, y and λ take L-BFGS steps in both phases. If y is one linear layer,
    the covariance of its inputs preconditions them.

    TMG goes back to FRG, and `SwitchCallback` halves the tolerance, when feasibility is lost or the
    curvature of g turns negative. Multiplying either loss by a constant changes no step.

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
        return AdaptiveState(
            phase=FRG,
            tolerance=0.0,
            multiplier=Multiplier(problem.y.zeros()),
            lower_optimizer=None if lower is None else TorchOptimizer(problem, "lower", lower, self.lower_scheduler),
            upper_optimizer=None if upper is None else TorchOptimizer(problem, "upper", upper, self.upper_scheduler),
        )

    def step(self, oracle: Oracle, state: AdaptiveState) -> Pair:
        if state.steps == 0:
            state.restraint.decide(oracle, self.hold_back)
            if state.restraint.active and not (self.lower_optimizer or oracle._has_minibatches()):
                state.descent.metric = Metric.measure(oracle)
                state.descent.brisk = state.descent.metric.known
        sound = state.multiplier.value if state.descent.opening else None  # `anticipate` moves it unchecked.
        try:
            point = self._polish(oracle, state) if state.polishing else self._track(oracle, state)
        except (NonFinite, Overshoot) as trouble:
            point = state.descent.back_off(oracle, trouble)
            state.multiplier.restart()
            if sound is not None:
                state.multiplier.value = sound
            if state.haven.is_needed(state.descent) and state.phase == FRG:
                point = self._return_to_haven(oracle, state)
        state.restoring_steps += state.phase == FRG
        return point

    def _track(self, oracle: Oracle, state: AdaptiveState) -> Pair:
        """One step each of y, λ and x, at the cost of one Hessian product."""
        descent, multiplier = state.descent, state.multiplier
        hopeful = descent.brisk and descent.count == 1
        descent.listen_for_noise(oracle, upper=True)
        if hopeful and descent.noisy:  # The first step was too long for a noisy gradient.
            assert descent.last_x is not None and descent.last_y is not None
            state.descent, state.multiplier = Descent(noisy=True), Multiplier(0 * oracle.y)
            return Pair(descent.last_x, descent.last_y)
        if descent.count == 1 and state.restraint.active and not self.lower_optimizer:
            descent.hasten()
        warm = descent.warm
        if warm and not (state.upper.unit or descent.metric.known):
            state.upper.unit = 1.0 if state.upper_optimizer else measure_unit(oracle, descent.peak_slope)
            state.upper.unit *= state.haven.caution
            if self._is_exact(state):
                state.haven.mark(oracle.origin, descent)

        d = oracle.upper()
        multiplier.anticipate(d.y, descent)
        lower = oracle.lower(products=True)
        pull = oracle.product(lower, multiplier.value) if warm else Pair(0 * d.x, 0 * d.y)
        e = Pair(d.x + pull.x, d.y + pull.y)
        residual = multiplier.residual(e.y, descent)
        upper_loss, of_multiplier = d.value, multiplier.measure(d.y, pull.y, residual)
        multiplier.learn(oracle, pull.y, descent)
        del d, pull  # On a large model each vector that is alive counts.
        f, g, feasibility, hyper_norm, *measured = descent.observe(
            oracle,
            lower,
            upper_loss,
            lower.value,
            state.gate.feasibility(lower.y, state.steps, descent.noisy),
            vector_norm(e.x),
            *of_multiplier,
            upper=upper_loss,
        )
        self._switch(oracle, state, feasibility)
        if state.polishing:
            state.polish = Polish()
            state.polish.begin(oracle, multiplier.value, descent, state.upper.unit)
            return oracle.origin

        if descent.warm:
            multiplier.step(residual, measured, descent, state.restraint.damping)
        v = lower.y
        if state.phase == TMG and multiplier.peak_gradient:
            # e_y is the part of d_y that no λ cancels: f's say where g leaves y free. Until λ shows that there
            # is such a part, the weight keeps the infeasibility that e_y causes within half the tolerance.
            say = 0.2 * descent.peak_slope if multiplier.finds_freedom else state.tolerance / 2
            v = v.add(e.y, alpha=say / multiplier.peak_gradient)
        hyper = e.x
        del e, residual
        if state.lower_optimizer:
            state.step_size = state.lower_optimizer.rate
            y = descent.follow(oracle, state.lower_optimizer.step(oracle, v, g))
        else:
            y = descent.step(oracle, lower, v)
            state.step_size = descent.rate(oracle)
        if state.upper_optimizer:
            x = state.upper_optimizer.step(oracle, hyper, f)
            return Pair(x if descent.trust == 1 else oracle.x.lerp(x, descent.trust), y)
        if not warm:
            return Pair(oracle.x, y)
        if not state.upper.unit:  # With a metric a run may need so few steps that this measurement counts.
            state.upper.unit = measure_unit(oracle, descent.peak_slope, lower.y)
        return Pair(state.upper.step(oracle, hyper, hyper_norm, descent, state.restraint), y)

    def _switch(self, oracle: Oracle, state: AdaptiveState, feasibility: float) -> None:
        descent, gate = state.descent, state.gate
        if not state.switches:
            state.tolerance = _TOLERANCE * descent.peak_slope
        noise = gate.noise(descent.slope, state.steps)
        if state.phase == TMG:
            if feasibility > 2 * state.tolerance + 3 * noise and state.steps >= gate.opens_at:
                self._leave(oracle, state, "infeasible")
            return
        exact = self._is_exact(state)
        if exact:
            gate.watch(oracle, descent.slope, state.steps)
        # On a large problem FRG is the faster phase, so it keeps x for as long as x moves.
        ready = not exact or gate.settled or len(oracle.x) + len(oracle.y) <= DENSE_LIMIT
        if ready and state.steps >= gate.opens_at and (feasibility <= state.tolerance or (exact and gate.stuck)):
            state.switch(oracle.clock, "feasible" if feasibility <= state.tolerance else "stalled")
            state.polishing = exact

    def _polish(self, oracle: Oracle, state: AdaptiveState) -> Pair:
        descent = state.descent
        try:
            point = state.polish.step(oracle, descent, state.tolerance)
        except Leave as leave:
            self._leave(oracle, state, leave.reason)
            state.polish, state.polishing = Polish(), False
            descent.forget()
            state.multiplier.restart()
            point = leave.point
        descent.last_x, descent.last_y = oracle.origin
        descent.failures = 0
        return point

    def _is_exact(self, state: AdaptiveState) -> bool:
        """Whether the problem is to be solved as it stands, to full precision, by the solver's own steps."""
        return not (state.descent.noisy or state.restraint.active or self.lower_optimizer or self.upper_optimizer)

    def _return_to_haven(self, oracle: Oracle, state: AdaptiveState) -> Pair:
        state.descent = Descent(retreats=state.descent.retreats)
        state.multiplier, state.upper, state.gate = Multiplier(0 * oracle.y), UpperStep(), Gate()
        state.gate.close(state.steps, 0)
        return state.haven.enter(oracle.origin)

    def _leave(self, oracle: Oracle, state: AdaptiveState, reason: str) -> None:
        state.switch(oracle.clock, reason)
        state.tolerance = state.tolerance or _TOLERANCE * state.descent.peak_slope
        state.gate.close(state.steps, len(state.switches) // 2)

    def multiplier(self, state: AdaptiveState) -> Tensor | None:
        return state.polish.lagrangian.multiplier if state.polishing else state.multiplier.value

    def advice(self, state: AdaptiveState) -> list[str]:
        notes = []
        if state.upper.count == 0 and not (state.upper_optimizer or state.switches):
            notes.append("x has not moved: the run was too short, or neither loss gives x a gradient here.")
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
