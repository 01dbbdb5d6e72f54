"""Truncated unrolling."""

from torch import Tensor

from lightning_bilevel.derivatives import Oracle, Pair
from lightning_bilevel.derivatives.problem import HessianProduct
from lightning_bilevel.errors import check_count
from lightning_bilevel.solvers.inner_loop import InnerLoop


class Unrolled(InnerLoop):
    """The derivative of f through the last steps of y, in reverse mode.

    It keeps those points of y and no graph, and repeats a gradient at each. Reference: Shaban, Cheng, Hatch and
    Boots, "Truncated Back-propagation for Bilevel Optimization", 2019.

    Args:
        upper_step: The step of x.
        lower_step: The step of y. It must be under 2/‖H‖.
        lower_steps: Steps of y for each step of x.
        truncation: The most of those steps that it differentiates.
        momentum: As in `torch.optim.SGD`, for x.
        hessian_product: "auto" takes a finite difference where a check finds it accurate or double
            backward is missing, and double backward otherwise.

    Example:
        >>> Unrolled(lower_steps=20)
        Unrolled(lower_steps=20)
    """

    def __init__(
        self,
        upper_step: float = 0.1,
        lower_step: float = 0.05,
        lower_steps: int = 10,
        truncation: int = 10,
        momentum: float = 0.0,
        hessian_product: HessianProduct = "auto",
    ) -> None:
        super().__init__(upper_step, lower_step, lower_steps, momentum, hessian_product)
        self.truncation = check_count("truncation", truncation)

    @property
    def _points_needed(self) -> int:
        return self.truncation + 1

    def _hypergradient(self, oracle: Oracle, path: list[Pair]) -> Tensor:
        _, total, adjoint = oracle.upper(path[-1])
        for point in reversed(path[:-1]):
            pull = oracle.product(oracle.lower(point, products=True), adjoint)
            total, adjoint = total.sub(pull.x, alpha=self.lower_step), adjoint.sub(pull.y, alpha=self.lower_step)
        return total
