"""F2SA."""

from dataclasses import dataclass

from torch import Tensor

from lightning_bilevel.derivatives import Oracle, Pair, Problem
from lightning_bilevel.errors import check_count, check_number
from lightning_bilevel.solvers.baseline import Baseline, BaselineState


@dataclass(kw_only=True)
class F2SAState(BaselineState):
    minimiser: Tensor | None = None


class F2SA(Baseline[F2SAState]):
    """Fully first-order stochastic approximation: the hypergradient as a difference of two lower solutions.

    A first-order baseline, at 3 · (`inner_steps` + 1) gradients a step. With λ = λ₀ + kδ::

        T times:  ŷ ← ŷ - lower_step · ∇_y g(x, ŷ), carried over from the step before
                  y steps along ∇_y (f + λg) / (1 + λ)
        x steps along ∇_x f + λ(∇_x g(x, y) - ∇_x g(x, ŷ))

    Reference: Kwon, Kwon, Wright and Nowak, "A Fully First-Order Method for Stochastic Bilevel Optimization",
    2023. Here the division by 1 + λ keeps y's step stable as λ grows, and the inner steps share one batch.
    The momentum and the decay are off by default.

    Args:
        upper_step: The step of x.
        lower_step: The step of y and of ŷ.
        inner_steps: T.
        penalty: λ₀.
        penalty_increment: δ.
        momentum: As in `torch.optim.SGD`, for x and y.
        step_decay: Every step falls as (k + 1) to minus this power.

    Example:
        >>> F2SA(inner_steps=1)
        F2SA(inner_steps=1)
    """

    def __init__(
        self,
        upper_step: float = 0.05,
        lower_step: float = 0.05,
        inner_steps: int = 10,
        penalty: float = 1.0,
        penalty_increment: float = 0.1,
        momentum: float = 0.0,
        step_decay: float = 0.0,
    ) -> None:
        super().__init__(upper_step, lower_step, momentum, step_decay)
        self.inner_steps = check_count("inner_steps", inner_steps)
        self.penalty = check_number("penalty", penalty, above=0)
        self.penalty_increment = check_number("penalty_increment", penalty_increment, at_least=0)

    def start(self, problem: Problem) -> F2SAState:
        return F2SAState()

    def step(self, oracle: Oracle, state: F2SAState) -> Pair:
        x, y = oracle.origin
        hat = y if state.minimiser is None else state.minimiser
        weight = self.penalty + state.steps * self.penalty_increment
        for _ in range(self.inner_steps):
            direction = oracle.upper(Pair(x, y)).y.lerp(oracle.lower(Pair(x, y)).y, weight / (1 + weight))
            y = self._move_y(state, y, direction)
            hat = hat.sub(oracle.lower(Pair(x, hat)).y, alpha=state.step_size)
        state.minimiser = hat
        gap = oracle.lower(Pair(x, y), wrt_x=True).x - oracle.lower(Pair(x, hat), wrt_x=True).x
        return Pair(self._move_x(state, x, oracle.upper(Pair(x, y)).x.add(gap, alpha=weight)), y)
