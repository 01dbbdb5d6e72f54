"""BOME."""

from typing import Literal

import torch

from lightning_bilevel.derivatives import Oracle, Pair, Problem
from lightning_bilevel.errors import check_choice, check_count, check_number
from lightning_bilevel.solvers.baseline import Baseline, BaselineState


class BOME(Baseline[BaselineState]):
    """Bilevel optimisation made easy: gradient steps on f, bent so that the lower loss's gap shrinks.

    A first-order baseline, at `inner_steps` + 2 gradients a step. With d a subgradient of f::

        ŷ ← y, then T times:  ŷ ← ŷ - inner_step · ∇_y g(x, ŷ)
        q = g(x, y) - g(x, ŷ), with ŷ held fixed
        λ = max(0, (φ - ⟨d, ∇q⟩) / ‖∇q‖²), or 0 where ∇q = 0
        x and y step along d + λ∇q

    Reference: Liu, Ye, Wright, Stone and Liu, "BOME! Bilevel Optimization Made Easy", 2022. The momentum and
    the decay are additions, and off by default.

    Args:
        upper_step: The step of x.
        lower_step: The step of y.
        inner_step: The step of ŷ. The answer is biased unless T of them all but solve the lower problem.
        inner_steps: T.
        barrier: How fast the gap must shrink: φ is this times ‖∇q‖², or times q.
        barrier_form: "gradient" for ‖∇q‖², or "gap" for q.
        momentum: As in `torch.optim.SGD`, for x and y.
        step_decay: The steps of x and y fall as (k + 1) to minus this power.

    Example:
        >>> BOME(upper_step=100.0, barrier=0.1, barrier_form="gap")
        BOME(upper_step=100.0, barrier=0.1, barrier_form='gap')
    """

    step_arguments = ("upper_step", "lower_step", "inner_step")

    def __init__(
        self,
        upper_step: float = 0.05,
        lower_step: float = 0.05,
        inner_step: float = 0.2,
        inner_steps: int = 10,
        barrier: float = 0.5,
        barrier_form: Literal["gradient", "gap"] = "gradient",
        momentum: float = 0.0,
        step_decay: float = 0.0,
    ) -> None:
        super().__init__(upper_step, lower_step, momentum, step_decay)
        self.inner_step = check_number("inner_step", inner_step, above=0)
        self.inner_steps = check_count("inner_steps", inner_steps)
        self.barrier = check_number("barrier", barrier, above=0)
        check_choice("barrier_form", barrier_form, ("gradient", "gap"))
        self.barrier_form = barrier_form

    def start(self, problem: Problem) -> BaselineState:
        return BaselineState()

    def step(self, oracle: Oracle, state: BaselineState) -> Pair:
        d = oracle.upper()
        here = there = oracle.lower(wrt_x=True)
        for left in reversed(range(self.inner_steps)):
            ahead = there.point.y.sub(there.y, alpha=self.inner_step)
            there = oracle.lower(Pair(oracle.x, ahead), wrt_x=left == 0)

        q = Pair(here.x - there.x, here.y)
        square = q.x @ q.x + q.y @ q.y
        phi = self.barrier * (square if self.barrier_form == "gradient" else here.value - there.value)
        weight = ((phi - d.x @ q.x - d.y @ q.y) / square).clamp_min(0)
        weight = torch.where(square > torch.finfo(square.dtype).tiny, weight, 0.0)
        return Pair(
            self._move_x(state, oracle.x, d.x.addcmul(q.x, weight)),
            self._move_y(state, oracle.y, d.y.addcmul(q.y, weight)),
        )
