"""Implicit differentiation by conjugate gradients."""

from torch import Tensor

from lightning_bilevel.derivatives import Oracle, Pair
from lightning_bilevel.derivatives.problem import HessianProduct
from lightning_bilevel.errors import check_count
from lightning_bilevel.implicit import hypergradient, linearise
from lightning_bilevel.numerics.conjugate_gradients import conjugate_gradients
from lightning_bilevel.numerics.rounding import root_epsilon
from lightning_bilevel.solvers.inner_loop import InnerLoop


class ImplicitCG(InnerLoop):
    """The implicit hypergradient d_x + ∇²_xy g · λ, with Hλ = -d_y solved by conjugate gradients from zero.

    They stop where H curves downwards. Reference: Pedregosa, "Hyperparameter optimization with approximate
    gradient", 2016.

    Args:
        upper_step: The step of x.
        lower_step: The step of y. It must be under 2/‖H‖.
        lower_steps: Steps of y for each step of x.
        iterations: The most iterations of conjugate gradients, at one Hessian-vector product each.
        momentum: As in `torch.optim.SGD`, for x.
        hessian_product: "auto" takes a finite difference where a check finds it accurate or double
            backward is missing, and double backward otherwise.

    Example:
        >>> ImplicitCG(lower_steps=20)
        ImplicitCG(lower_steps=20)
    """

    def __init__(
        self,
        upper_step: float = 0.1,
        lower_step: float = 0.05,
        lower_steps: int = 10,
        iterations: int = 10,
        momentum: float = 0.0,
        hessian_product: HessianProduct = "auto",
    ) -> None:
        super().__init__(upper_step, lower_step, lower_steps, momentum, hessian_product)
        self.iterations = check_count("iterations", iterations)

    def _hypergradient(self, oracle: Oracle, path: list[Pair]) -> Tensor:
        d = oracle.upper(path[-1])
        lower = linearise(oracle, path[-1])
        return hypergradient(oracle, lower, d, self.iterations, root_epsilon(d.y), solve=conjugate_gradients).x
