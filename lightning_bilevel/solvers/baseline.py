"""What the baselines share: a given step size for each level, with optional momentum and decay."""

from dataclasses import dataclass
from typing import TypeVar

from torch import Tensor

from lightning_bilevel.errors import check_number
from lightning_bilevel.solvers.base import Solver, SolverState


@dataclass(kw_only=True)
class BaselineState(SolverState):
    velocity_x: Tensor | None = None
    velocity_y: Tensor | None = None


State = TypeVar("State", bound=BaselineState)


class Baseline(Solver[State]):
    """Moves each level as `torch.optim.SGD` would, at a rate that falls as (k + 1)^-step_decay."""

    step_arguments: tuple[str, ...] = ("upper_step", "lower_step")

    def __init__(self, upper_step: float, lower_step: float, momentum: float, step_decay: float) -> None:
        self.upper_step = check_number("upper_step", upper_step, above=0)
        self.lower_step = check_number("lower_step", lower_step, above=0)
        self.momentum = check_number("momentum", momentum, at_least=0, below=1)
        self.step_decay = check_number("step_decay", step_decay, at_least=0)

    def _decay(self, state: State) -> float:
        return float((state.steps + 1) ** -self.step_decay)

    def _move_x(self, state: State, x: Tensor, direction: Tensor) -> Tensor:
        if self.momentum:
            direction = state.velocity_x = self._accelerate(state.velocity_x, direction)
        return x.sub(direction, alpha=self.upper_step * self._decay(state))

    def _move_y(self, state: State, y: Tensor, direction: Tensor) -> Tensor:
        if self.momentum:
            direction = state.velocity_y = self._accelerate(state.velocity_y, direction)
        state.step_size = self.lower_step * self._decay(state)
        return y.sub(direction, alpha=state.step_size)

    def _accelerate(self, velocity: Tensor | None, direction: Tensor) -> Tensor:
        return direction if velocity is None else direction.add(velocity, alpha=self.momentum)
