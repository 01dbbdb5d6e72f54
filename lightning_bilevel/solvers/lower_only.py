"""Ordinary training."""

from dataclasses import dataclass

from lightning_bilevel.derivatives import NonFinite, Oracle, Pair, Problem
from lightning_bilevel.solvers.base import Solver, SolverState
from lightning_bilevel.solvers.descent import Descent, NoiseTest
from lightning_bilevel.solvers.torch_optimizer import (
    LRSchedulerCallable,
    OptimizerCallable,
    TorchOptimizer,
    check_callables,
    own_optimizer,
)


@dataclass(kw_only=True)
class LowerOnlyState(SolverState):
    descent: Descent
    noise: NoiseTest
    optimizer: TorchOptimizer | None


class LowerOnly(Solver[LowerOnlyState]):
    """Trains y on the lower loss and leaves x alone: a baseline, and the honest test of a learned x.

    With no argument, y takes the steps of the module's `configure_optimizers`, or else those of `AdaptiveTPHSD`.

    Args:
        optimizer: Builds a torch optimiser from the lower parameters, to take the steps instead.
        scheduler: Builds a scheduler from that optimiser. It advances at every step.
        measure_upper: Also evaluate and log the upper loss, which costs a forward pass a step.

    Example:
        >>> from functools import partial
        >>> import torch
        >>> solver = LowerOnly(optimizer=partial(torch.optim.SGD, lr=0.05, momentum=0.9))
    """

    honours_constraints = takes_optimizers = True

    def __init__(
        self,
        optimizer: OptimizerCallable | None = None,
        scheduler: LRSchedulerCallable | None = None,
        measure_upper: bool = True,
    ) -> None:
        check_callables("", optimizer, scheduler)
        self.optimizer = optimizer
        self.scheduler = scheduler
        self.measure_upper = measure_upper
        self.levels = ("upper", "lower") if measure_upper else ("lower",)
        self.step_arguments = ("optimizer",) if optimizer else ()

    def start(self, problem: Problem) -> LowerOnlyState:
        own = own_optimizer(problem, "lower", self.optimizer, self.scheduler)
        return LowerOnlyState(descent=Descent(), noise=NoiseTest(), optimizer=own)

    def step(self, oracle: Oracle, state: LowerOnlyState) -> Pair:
        if state.optimizer is not None:
            lower = oracle.lower()
            oracle.read()
            state.step_size, y = state.optimizer.rate, state.optimizer.step(oracle, lower.y, lower.value)
            return Pair(oracle.x, oracle.geometry.settle(lower, y, state.step_size))
        descent = state.descent
        try:
            state.noise.update(oracle, with_upper=False)
            noisy = state.noise.in_lower
            lower = oracle.lower(products=not (noisy or descent.curvature.wait))
            if not descent.accept(oracle, lower, noisy):
                return Pair(oracle.x, descent.back_off(oracle).y)
            if not noisy:
                descent.curvature.follow(oracle, lower, noisy)
        except NonFinite as failure:
            return Pair(oracle.x, descent.back_off(oracle, failure).y)
        y, state.step_size = descent.step(oracle, lower, lower.y, noisy)
        return Pair(oracle.x, y)
