"""MEHA."""

from dataclasses import dataclass

from torch import Tensor

from lightning_bilevel.derivatives import Oracle, Pair, Problem
from lightning_bilevel.errors import check_number
from lightning_bilevel.solvers.baseline import Baseline, BaselineState


@dataclass(kw_only=True)
class MEHAState(BaselineState):
    proximal: Tensor | None = None


class MEHA(Baseline[MEHAState]):
    """The Moreau envelope based Hessian-free algorithm: a growing penalty on g's gap to its envelope.

    A first-order baseline with a single loop, at six gradients a step. With c = c₀(k + 1)^p, and each
    line using the newest values::

        ŷ ← ŷ - inner_step · [∇_y g(x, ŷ) + (ŷ - y)/γ], starting from ŷ = y
        x steps along ∇_x f/c + ∇_x g(x, y) - ∇_x g(x, ŷ)
        y steps along ∇_y f/c + ∇_y g(x, y) + (ŷ - y)/γ

    Reference: Liu, Liu, Yao, Zeng and Zhang, "Moreau Envelope for Nonconvex Bi-Level Optimization", 2024.
    BOAT's version moves y before x, and starts at c₀ = 0.2. The momentum and the decay are additions, and
    off by default.

    Args:
        upper_step: The step of x.
        lower_step: The step of y.
        inner_step: The step of ŷ.
        proximal_weight: 1/γ.
        penalty: c₀.
        penalty_growth: p, which must be below 0.5.
        momentum: As in `torch.optim.SGD`, for x and y.
        step_decay: The steps of x and y fall as (k + 1) to minus this power.

    Example:
        >>> MEHA(penalty_growth=0.49)
        MEHA(penalty_growth=0.49)
    """

    step_arguments = ("upper_step", "lower_step", "inner_step")

    def __init__(
        self,
        upper_step: float = 0.05,
        lower_step: float = 0.05,
        inner_step: float = 0.05,
        proximal_weight: float = 0.01,
        penalty: float = 2.0,
        penalty_growth: float = 0.4,
        momentum: float = 0.0,
        step_decay: float = 0.0,
    ) -> None:
        super().__init__(upper_step, lower_step, momentum, step_decay)
        self.inner_step = check_number("inner_step", inner_step, above=0)
        self.proximal_weight = check_number("proximal_weight", proximal_weight, at_least=0)
        self.penalty = check_number("penalty", penalty, above=0)
        self.penalty_growth = check_number("penalty_growth", penalty_growth, at_least=0, below=0.5)

    def start(self, problem: Problem) -> MEHAState:
        return MEHAState()

    def step(self, oracle: Oracle, state: MEHAState) -> Pair:
        x, y = oracle.origin
        c = self.penalty * (state.steps + 1) ** self.penalty_growth
        d = oracle.upper()
        here = oracle.lower(wrt_x=True)

        hat = y if state.proximal is None else state.proximal
        gradient = oracle.lower(Pair(x, hat)).y.add(hat - y, alpha=self.proximal_weight)
        hat = state.proximal = hat.sub(gradient, alpha=self.inner_step)

        x = self._move_x(state, x, d.x / c + here.x - oracle.lower(Pair(x, hat), wrt_x=True).x)
        direction = oracle.upper(Pair(x, y)).y / c + oracle.lower(Pair(x, y)).y
        return Pair(x, self._move_y(state, y, direction.add_(hat - y, alpha=self.proximal_weight)))
