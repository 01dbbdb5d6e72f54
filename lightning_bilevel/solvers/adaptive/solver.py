"""AdaptiveTPHSD: the phases, the switching, and the choice of algorithm."""

from typing import get_args

from torch import Tensor

from lightning_bilevel.derivatives import NonFinite, Oracle, Pair, Problem
from lightning_bilevel.derivatives.problem import HessianProduct
from lightning_bilevel.derivatives.torch_compat.kernels import true_float32
from lightning_bilevel.errors import check_choice
from lightning_bilevel.implicit.scale import FEW
from lightning_bilevel.implicit.selection import select_minimum
from lightning_bilevel.solvers.adaptive.finish import Finish, is_small
from lightning_bilevel.solvers.adaptive.loop import Loop
from lightning_bilevel.solvers.adaptive.multiplier import Multiplier
from lightning_bilevel.solvers.adaptive.state import AdaptiveState
from lightning_bilevel.solvers.adaptive.tracking import back_off, track
from lightning_bilevel.solvers.adaptive.warm_up import WarmUp
from lightning_bilevel.solvers.base import FRG, TMG, Solver, SolverState
from lightning_bilevel.solvers.torch_optimizer import (
    LRSchedulerCallable,
    OptimizerCallable,
    check_callables,
    own_optimizer,
)

_TOLERANCE = 0.01
"""The first tolerance, as a fraction of the largest ‖v‖."""
_MOST_EVALUATIONS = 999
"""In the searches of one step. With the gradient that is logged after them, no step takes more than 1,000."""
_LATEST_FINISH = 0.8
"""A large problem enters the exact TMG once x has settled, or at this fraction of the run."""


class AdaptiveTPHSD(Solver[AdaptiveState]):
    """The default solver: TPHSD's two phases, with a hypergradient and step sizes that it finds itself.

    It is this project's own method. It is measured, not proved. In both phases y descends g, and x follows the
    hypergradient. y takes the steps of the module's `configure_optimizers`, or else Adam's at a rate that wins a short
    race, or without noise Nesterov's. When f has clearly risen, the run goes back and continues with shorter steps.

    A run starts in FRG, and enters TMG once ‖∇_y g‖ is within the tolerance. Without noise, TMG is BFGS through
    feasible points, to full precision. It returns to FRG, and `SwitchCallback` halves the tolerance, when feasibility
    is lost or y is at a saddle of g. Bounds and proximal terms are honoured. No step takes over 1,000 gradients.

    Args:
        lower_optimizer: Builds a torch optimiser from the lower parameters, to take y's steps instead.
        lower_scheduler: Builds a scheduler from that optimiser. It advances at every step.
        upper_optimizer: The same for x.
        upper_scheduler: The same for x.
        hold_back: Regularise x against overfitting the upper data, except while held-out batches confirm its moves.
            None does so when x has 100 entries or more, and at least one for every four upper samples.
        hessian_product: "auto" takes a finite difference where a check finds it accurate or double
            backward is missing, and double backward otherwise.
        select_minimum: Let f choose among the minima of g. That trains y on f, so never ask for it where f is a
            validation loss. None means False, except for the built-in analytic problems.

    Example:
        >>> from functools import partial
        >>> import torch
        >>> solver = AdaptiveTPHSD(lower_optimizer=partial(torch.optim.AdamW, lr=1e-4))
    """

    honours_constraints = takes_optimizers = True

    def __init__(
        self,
        lower_optimizer: OptimizerCallable | None = None,
        lower_scheduler: LRSchedulerCallable | None = None,
        upper_optimizer: OptimizerCallable | None = None,
        upper_scheduler: LRSchedulerCallable | None = None,
        hold_back: bool | None = None,
        hessian_product: HessianProduct = "auto",
        select_minimum: bool | None = None,
    ) -> None:
        check_callables("lower_", lower_optimizer, lower_scheduler)
        check_callables("upper_", upper_optimizer, upper_scheduler)
        check_choice("hold_back", hold_back, (None, False, True))
        check_choice("hessian_product", hessian_product, get_args(HessianProduct))
        check_choice("select_minimum", select_minimum, (None, False, True))
        self.lower_optimizer = lower_optimizer
        self.lower_scheduler = lower_scheduler
        self.upper_optimizer = upper_optimizer
        self.upper_scheduler = upper_scheduler
        self.hold_back = hold_back
        self.hessian_product = hessian_product
        self.select_minimum = select_minimum

    def start(self, problem: Problem) -> AdaptiveState:
        upper = own_optimizer(problem, "upper", self.upper_optimizer, self.upper_scheduler)
        return AdaptiveState(
            phase=FRG,
            tolerance=0.0,
            multiplier=Multiplier(problem.y.zeros()),
            warm_up=WarmUp(trained=upper is not None),
            lower_optimizer=own_optimizer(problem, "lower", self.lower_optimizer, self.lower_scheduler),
            upper_optimizer=upper,
        )

    def restart(self, problem: Problem, old: SolverState, clock: int) -> AdaptiveState:
        state = super().restart(problem, old, clock)
        state.feasibility.opens_at += old.steps
        state.warm_up.began = clock
        return state

    def selects(self, problem: Problem) -> bool:
        """Whether f may train y."""
        return problem.is_analytic if self.select_minimum is None else self.select_minimum

    def step(self, oracle: Oracle, state: AdaptiveState) -> Pair:
        try:
            self._examine(oracle, state)
            self._switch(oracle, state)
            loop = self._choose(oracle, state)
            selects = self.selects(oracle.problem)
            if selects and not (oracle.clock or oracle.problem.is_trained) and (point := self._select(oracle)):
                state.selected = True
            elif state.phase == TMG and self._is_exact(oracle, state):
                point = self._finish(oracle, state, selects)
            elif point := loop.solve(oracle, state.watchdog, state.coordinates, state.descent.peak_norm):
                state.jump(point)
            else:
                point = track(oracle, state, loop, selects)
        except NonFinite as failure:
            point = back_off(oracle, state, self._choose(oracle, state), failure)
        state.restoring_steps += state.phase == FRG
        return point

    def _examine(self, oracle: Oracle, state: AdaptiveState) -> None:
        """Find out what kind of problem this is."""
        if not state.watchdog.start:
            state.coordinates.decide(oracle, self.hold_back)
            oracle.upper()  # So that a start without a finite subgradient is refused at once.
        state.noise.update(oracle, with_upper=True)
        state.newton_loop.noisy = state.noise.in_either
        is_bound = state.upper_optimizer or (state.lower_optimizer and state.lower_optimizer.is_binding)
        if state.watchdog.start and not (state.noise.in_lower or is_bound):
            state.convexity.update(oracle)
        else:
            state.convexity.convex = None

    def _select(self, oracle: Oracle) -> Pair | None:
        with oracle.budget.limited(_MOST_EVALUATIONS // 2):  # An ordinary step may follow.
            return select_minimum(oracle)

    def _choose(self, oracle: Oracle, state: AdaptiveState) -> Loop:
        is_few = len(oracle.x) <= FEW and not state.upper_optimizer
        if state.convexity.convex and not (is_few and (state.noise.in_either or is_small(oracle))):
            return state.newton_loop
        return state.double_loop if is_few else state.single_loop

    def _is_exact(self, oracle: Oracle, state: AdaptiveState) -> bool:
        """Whether to solve the problem as it stands, to full precision.

        Not where g is nonconvex and f is on data: an x fitted to one local minimum is of no use to the next training.
        """
        convex, problem = state.convexity.convex, oracle.problem
        of_use = bool(convex or problem.seeks_local_solution or not problem.upper_samples)
        return convex is not None and of_use and not (state.coordinates.x_per_sample or state.noise.in_either)

    def _switch(self, oracle: Oracle, state: AdaptiveState) -> None:
        if not state.switches:
            state.tolerance = _TOLERANCE * state.descent.peak_norm
        test, exact = state.feasibility, self._is_exact(oracle, state)
        if state.phase == TMG:
            if not exact and (state.finish.point or test.is_lost(state.tolerance, state.steps)):
                self._leave(oracle, state, "infeasible")
        elif state.steps >= test.opens_at and (not exact or self._may_finish(oracle, state)):
            if test.value <= state.tolerance:
                state.switch(oracle.clock, "feasible")
            elif exact and test.has_stalled(state.steps):
                state.switch(oracle.clock, "stalled")

    def _may_finish(self, oracle: Oracle, state: AdaptiveState) -> bool:
        """On a large problem the steps of FRG are the quicker ones."""
        return is_small(oracle) or state.newton_loop.settled or oracle.fraction_done >= _LATEST_FINISH

    def _finish(self, oracle: Oracle, state: AdaptiveState, selects: bool) -> Pair:
        if state.switches[-1]["step"] == oracle.clock:  # A step has at most one switch.
            return oracle.origin
        with oracle.budget.limited(_MOST_EVALUATIONS), true_float32():
            point, reason = state.finish.step(oracle, selects)
        if state.watchdog.has_exploded(size := oracle.read(point.norm())[0]):
            raise state.watchdog.divergence(size)
        state.descent.last, state.watchdog.kept = list(point), []
        if reason:
            self._leave(oracle, state, reason)
            state.jump(point)
        return point

    def _leave(self, oracle: Oracle, state: AdaptiveState, reason: str) -> None:
        state.switch(oracle.clock, reason)
        state.tolerance = state.tolerance or _TOLERANCE * state.descent.peak_norm
        state.feasibility.close(state.steps, len(state.switches) // 2)
        state.finish = Finish()

    def multiplier(self, state: AdaptiveState) -> Tensor | None:
        finish = state.finish
        found = (finish.reduced.multiplier, finish.lagrangian.multiplier, state.multiplier.value)
        return next(multiplier for multiplier in found if multiplier is not None)

    def advice(self, state: AdaptiveState) -> list[str]:
        notes = []
        if state.selected:
            notes.append("The lower loss has several minima, and the upper loss chose among them (`select_minimum`).")
        if not (state.watchdog.kept or state.switches or state.upper_optimizer):
            notes.append("The run was too short for x: y had not yet caught up.")
        if returns := state.watchdog.returns:
            notes.append(
                f"A move of x was taken back {'once' if returns == 1 else f'{returns} times'}, as it did not help."
            )
        if state.coordinates.x_per_sample and not state.coordinates.held_out.passed:
            notes.append(
                "x is large for the upper data, so it was held back from fitting them exactly and will not "
                "be stationary. Judge it by `refit`, and compare with `hold_back=False`."
            )
        if state.descent.retreats > max(5, state.steps / 50):
            notes.append(
                f"{state.descent.retreats} steps were taken back after an overshoot or a non-finite value. "
                "Check the data for NaN and outliers, and whether the answer lies on the edge of a loss's domain."
            )
        return notes
