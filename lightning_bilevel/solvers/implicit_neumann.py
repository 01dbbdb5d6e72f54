"""Implicit differentiation by a Neumann series."""

from torch import Tensor

from lightning_bilevel.derivatives import Oracle, Pair
from lightning_bilevel.derivatives.problem import HessianProduct
from lightning_bilevel.errors import check_count
from lightning_bilevel.solvers.inner_loop import InnerLoop


class ImplicitNeumann(InnerLoop):
    """The implicit hypergradient d_x + ∇²_xy g · λ, with λ = -r Σ (I - rH)ᵏ d_y and r the lower step.

    A short series acts as a damping of H. Reference: Lorraine, Vicol and Duvenaud, "Optimizing Millions of
    Hyperparameters by Implicit Differentiation", 2020.

    Args:
        upper_step: The step of x.
        lower_step: The step of y. It must be under 2/‖H‖.
        lower_steps: Steps of y for each step of x.
        terms: Of the series, at one Hessian-vector product each.
        momentum: As in `torch.optim.SGD`, for x.
        hessian_product: "auto" takes a finite difference where a check finds it accurate or double
            backward is missing, and double backward otherwise.

    Example:
        >>> ImplicitNeumann(lower_steps=20)
        ImplicitNeumann(lower_steps=20)
    """

    def __init__(
        self,
        upper_step: float = 0.1,
        lower_step: float = 0.05,
        lower_steps: int = 10,
        terms: int = 20,
        momentum: float = 0.0,
        hessian_product: HessianProduct = "auto",
    ) -> None:
        super().__init__(upper_step, lower_step, lower_steps, momentum, hessian_product)
        self.terms = check_count("terms", terms)

    def _hypergradient(self, oracle: Oracle, path: list[Pair]) -> Tensor:
        d = oracle.upper(path[-1])
        lower = oracle.lower(path[-1], products=True, precise=True)
        total, term = d.x, d.y
        for _ in range(self.terms):
            pull = oracle.product(lower, term)
            total, term = total.sub(pull.x, alpha=self.lower_step), term.sub(pull.y, alpha=self.lower_step)
        return total
