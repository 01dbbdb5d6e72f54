"""What the standard hypergradients share: several steps of y, and then one of x."""

from abc import abstractmethod
from typing import get_args

from torch import Tensor

from lightning_bilevel.derivatives import Oracle, Pair, Problem
from lightning_bilevel.derivatives.problem import HessianProduct
from lightning_bilevel.errors import check_choice, check_count
from lightning_bilevel.solvers.baseline import Baseline, BaselineState


class InnerLoop(Baseline[BaselineState]):
    """y goes on from where the last step left it, by plain gradient steps on this step's batch."""

    def __init__(
        self, upper_step: float, lower_step: float, lower_steps: int, momentum: float, hessian_product: HessianProduct
    ) -> None:
        super().__init__(upper_step, lower_step, momentum, 0.0)
        self.lower_steps = check_count("lower_steps", lower_steps)
        check_choice("hessian_product", hessian_product, get_args(HessianProduct))
        self.hessian_product = hessian_product

    def start(self, problem: Problem) -> BaselineState:
        return BaselineState(step_size=self.lower_step)

    def step(self, oracle: Oracle, state: BaselineState) -> Pair:
        path = [oracle.origin]
        for _ in range(self.lower_steps):
            y = path[-1].y.sub(oracle.lower(path[-1]).y, alpha=self.lower_step)
            path = [*path, Pair(oracle.x, y)][-self._points_needed :]
        return Pair(self._move_x(state, oracle.x, self._hypergradient(oracle, path)), y)

    @property
    def _points_needed(self) -> int:
        return 1

    @abstractmethod
    def _hypergradient(self, oracle: Oracle, path: list[Pair]) -> Tensor:
        """At the end of the latest points of y's path."""
