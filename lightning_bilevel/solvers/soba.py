"""SOBA."""

from dataclasses import dataclass
from typing import get_args

from torch import Tensor

from lightning_bilevel.derivatives import Oracle, Pair, Problem
from lightning_bilevel.derivatives.problem import HessianProduct
from lightning_bilevel.errors import check_choice
from lightning_bilevel.solvers.baseline import Baseline, BaselineState


@dataclass(kw_only=True)
class SOBAState(BaselineState):
    multiplier: Tensor


class SOBA(Baseline[SOBAState]):
    """The stochastic bilevel algorithm: y, the multiplier and x each take one step at a time.

    A baseline for a strongly convex lower loss, at two gradients and one Hessian-vector product a step. With d a
    subgradient of f and λ starting at 0, all at once::

        y steps along ∇_y g
        λ ← λ - lower_step · (d_y + Hλ)
        x steps along d_x + ∇²_xy g · λ

    Reference: Dagréou, Ablin, Vaiter and Moreau, "A framework for bilevel optimization that enables stochastic
    and global variance reduction algorithms", 2022. The momentum is an addition, and off by default.

    Args:
        upper_step: The step of x.
        lower_step: The step of y and of λ.
        momentum: As in `torch.optim.SGD`, for x and y.
        step_decay: Every step falls as (k + 1) to minus this power.
        hessian_product: "auto" takes a finite difference where a check finds it accurate or double
            backward is missing, and double backward otherwise.

    Example:
        >>> SOBA(step_decay=0.5)
        SOBA(step_decay=0.5)
    """

    def __init__(
        self,
        upper_step: float = 0.05,
        lower_step: float = 0.05,
        momentum: float = 0.0,
        step_decay: float = 0.0,
        hessian_product: HessianProduct = "auto",
    ) -> None:
        super().__init__(upper_step, lower_step, momentum, step_decay)
        check_choice("hessian_product", hessian_product, get_args(HessianProduct))
        self.hessian_product = hessian_product

    def start(self, problem: Problem) -> SOBAState:
        return SOBAState(multiplier=problem.y.zeros())

    def step(self, oracle: Oracle, state: SOBAState) -> Pair:
        d = oracle.upper()
        lower = oracle.lower(products=True)
        pull = oracle.product(lower, state.multiplier)
        y = self._move_y(state, oracle.y, lower.y)
        state.multiplier = state.multiplier.sub(d.y + pull.y, alpha=state.step_size)
        return Pair(self._move_x(state, oracle.x, d.x + pull.x), y)

    def multiplier(self, state: SOBAState) -> Tensor:
        return state.multiplier
