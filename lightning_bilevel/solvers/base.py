"""What every solver is: its options, a state, and a step from one point to the next."""

import inspect
from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any, Generic, TypeVar

from torch import Tensor

from lightning_bilevel.derivatives import Oracle, Pair, Problem
from lightning_bilevel.derivatives.blocks import Level
from lightning_bilevel.derivatives.problem import HessianProduct

TMG, FRG = 1, 2
PHASE_NAMES = {TMG: "TMG", FRG: "FRG"}


class Diverged(Exception):
    """A solver gives up. The message says why, and the module is left at `point`."""

    def __init__(self, reason: str, point: Pair) -> None:
        super().__init__(reason)
        self.point = point


@dataclass(kw_only=True)
class SolverState:
    """All that a solver remembers. Subclass it, and checkpoints follow from the fields.

    A field holds a primitive, a tensor, a list or dict of those, another dataclass, or an object with
    `state_dict` and `load_state_dict`. A step assigns new values and changes none in place, so that a
    step that fails leaves no trace.
    """

    steps: int = 0
    """How many steps the solver has completed."""
    step_size: float = 0.0
    """The latest step size, which `LearningRateMonitor` shows."""


@dataclass(kw_only=True)
class PhasedState(SolverState):
    """The state of a solver that alternates between TMG and FRG."""

    phase: int
    tolerance: float
    switches: list[dict[str, Any]] = field(default_factory=list)
    """The `step`, new `phase` and `reason` of each switch."""
    restoring_steps: int = 0
    """How many of the steps were taken in FRG."""

    def switch(self, step: int, reason: str) -> None:
        self.phase = FRG if self.phase == TMG else TMG
        self.switches = [*self.switches, {"step": step, "phase": self.phase, "reason": reason}]


State = TypeVar("State", bound=SolverState)


class Solver(ABC, Generic[State]):
    """An update rule. It holds only its options, each in an attribute named as the argument is."""

    hessian_product: HessianProduct = "auto"
    step_arguments: tuple[str, ...] = ()
    """The arguments that a user should lower when a run diverges."""
    levels: tuple[Level, ...] = ("upper", "lower")
    """The losses that a step evaluates."""
    honours_constraints = False
    """Whether it solves a problem that has bounds or proximal terms. Otherwise such a problem is refused."""
    takes_optimizers = False
    """Whether its steps are those of a module's own `configure_optimizers`, where there is one."""

    @abstractmethod
    def start(self, problem: Problem) -> State:
        """The state before the first step."""

    @abstractmethod
    def step(self, oracle: Oracle, state: State) -> Pair:
        """Update `state`, and return the next point."""

    def restart(self, problem: Problem, old: SolverState, clock: int) -> State:
        """The state in which to go on after parameters were frozen or unfrozen. Only the counts carry over."""
        state = self.start(problem)
        state.steps = old.steps
        if isinstance(state, PhasedState) and isinstance(old, PhasedState) and old.steps:
            restoring = state.phase == FRG
            state.phase, state.tolerance = old.phase, old.tolerance
            state.switches, state.restoring_steps = old.switches, old.restoring_steps
            if restoring and state.phase == TMG:
                state.switch(clock, "infeasible")
        return state

    def multiplier(self, state: State) -> Tensor | None:
        """The solver's estimate of λ, if it has one, from which the closing report starts."""
        return None

    def advice(self, state: State) -> list[str]:
        """What the closing report should tell the user about how the run went."""
        return []

    def __repr__(self) -> str:
        options = inspect.signature(type(self)).parameters.values()
        changed = [(o.name, getattr(self, o.name, o.default), o.default) for o in options]
        return f"{type(self).__name__}({', '.join(f'{n}={v!r}' for n, v, default in changed if v != default)})"
