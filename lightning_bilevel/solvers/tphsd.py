"""TPHSD, as published."""

import math
import warnings
from dataclasses import dataclass
from typing import get_args

from torch import Tensor
from torch.linalg import vector_norm

from lightning_bilevel.derivatives import Oracle, Pair, Problem
from lightning_bilevel.derivatives.problem import HessianProduct
from lightning_bilevel.errors import check_choice, check_number
from lightning_bilevel.solvers.base import TMG, PhasedState, Solver


@dataclass(kw_only=True)
class TPHSDState(PhasedState):
    momentum_x: Tensor
    momentum_y: Tensor


class TPHSD(Solver[TPHSDState]):
    """The two-phase hybrid subgradient method, with step sizes that you choose.

    Use it to study the published algorithm or to lean on its theorem. To learn hyperparameters or
    sample weights use `AdaptiveTPHSD`: here x gets no hypergradient in FRG, and y trains on the upper loss.

    With d a subgradient of f, v = ∇_y g, u = ∇_z ½‖v‖², η = η₀(k+1)^-a and θ = θ₀(k+1)^-b, step k is::

        m ← αm + (1 - α)d
        TMG goes to FRG if ‖u‖ < ε‖v‖, and `SwitchCallback` halves ε; FRG goes to TMG if ‖v‖ ≤ ε
        TMG:  z ← z - ηm - θu
        FRG:  z ← z - ηm - θ(0, v)

    Reference: Xiao, Hu, Liu and Toh, "A Hybrid Subgradient Method for Nonsmooth Nonconvex Bilevel
    Optimization", arXiv 2505.22040. The paper gives no default values; these are ours.

    Args:
        objective_step: η₀, the first step along the momentum.
        feasibility_step: θ₀, the first step towards feasibility. TMG is stable below 2/‖J‖², and FRG
            below 2/‖H‖.
        objective_decay: a. The theorem needs 0 < a/2 < b < a < 1.
        feasibility_decay: b.
        momentum: α.
        tolerance: ε₀.
        restore_when_infeasible: Also leave TMG when ‖v‖ > ε, as the paper's prose does. Its pseudo-code
            and its theorem do not.
        hessian_product: "auto" takes a finite difference where a check finds it accurate or double
            backward is missing, and double backward otherwise.

    Example:
        >>> TPHSD(objective_step=0.05, feasibility_step=0.1)
        TPHSD(objective_step=0.05, feasibility_step=0.1)
    """

    step_arguments = ("objective_step", "feasibility_step")

    def __init__(
        self,
        objective_step: float = 0.01,
        feasibility_step: float = 0.05,
        objective_decay: float = 0.6,
        feasibility_decay: float = 0.35,
        momentum: float = 0.9,
        tolerance: float = 0.1,
        restore_when_infeasible: bool = False,
        hessian_product: HessianProduct = "auto",
    ) -> None:
        self.objective_step = check_number("objective_step", objective_step, above=0)
        self.feasibility_step = check_number("feasibility_step", feasibility_step, above=0)
        self.objective_decay = a = check_number("objective_decay", objective_decay, at_least=0)
        self.feasibility_decay = b = check_number("feasibility_decay", feasibility_decay, at_least=0)
        self.momentum = check_number("momentum", momentum, at_least=0, below=1)
        self.tolerance = check_number("tolerance", tolerance, above=0)
        check_choice("restore_when_infeasible", restore_when_infeasible, (False, True))
        self.restore_when_infeasible = restore_when_infeasible
        check_choice("hessian_product", hessian_product, get_args(HessianProduct))
        self.hessian_product = hessian_product
        if not 0 < a / 2 < b < a < 1:
            warnings.warn(
                f"objective_decay={a:g} and feasibility_decay={b:g} are outside 0 < a/2 < b < a < 1, "
                "so the convergence theorem does not cover this run.",
                stacklevel=2,
            )

    def start(self, problem: Problem) -> TPHSDState:
        return TPHSDState(
            phase=TMG, tolerance=self.tolerance, momentum_x=problem.x.zeros(), momentum_y=problem.y.zeros()
        )

    def step(self, oracle: Oracle, state: TPHSDState) -> Pair:
        return self._move(oracle, state, *self._measure(oracle, state))

    def _measure(self, oracle: Oracle, state: TPHSDState) -> tuple[Pair, Tensor, Pair | None]:
        """Choose the phase, and give d, v and, for TMG, u."""
        d, u = oracle.upper(), None
        lower = oracle.lower(products=state.phase == TMG)
        if state.phase == TMG:
            u = oracle.product(lower, lower.y)
            u_x, u_y, feasibility = oracle.read(vector_norm(u.x), vector_norm(u.y), lower.feasibility)
            v_norm = min(feasibility, oracle.problem.clip or math.inf)
            if math.hypot(u_x, u_y) < state.tolerance * v_norm:
                state.switch(oracle.clock, "stalled")
            elif self.restore_when_infeasible and feasibility > state.tolerance:
                state.switch(oracle.clock, "infeasible")
        elif oracle.read(lower.feasibility)[0] <= state.tolerance:
            state.switch(oracle.clock, "feasible")
            u = oracle.product(lower, lower.y)
        return Pair(d.x, d.y), lower.y, u if state.phase == TMG else None

    def _move(self, oracle: Oracle, state: TPHSDState, d: Pair, v: Tensor, u: Pair | None) -> Pair:
        eta = state.step_size = self.objective_step * (state.steps + 1) ** -self.objective_decay
        theta = self.feasibility_step * (state.steps + 1) ** -self.feasibility_decay
        fresh = 1 - self.momentum if state.steps else 1.0
        state.momentum_x = state.momentum_x.lerp(d.x, fresh)
        state.momentum_y = state.momentum_y.lerp(d.y, fresh)

        x = oracle.x.sub(state.momentum_x, alpha=eta)
        y = oracle.y.sub(state.momentum_y, alpha=eta)
        if u is None:
            state.restoring_steps += 1
            return Pair(x, y.sub_(v, alpha=theta))
        return Pair(x.sub_(u.x, alpha=theta), y.sub_(u.y, alpha=theta))

    def advice(self, state: TPHSDState) -> list[str]:
        if state.steps - state.restoring_steps == 0:
            return [
                "The run never left FRG, so x saw no hypergradient: it moved by ∂f/∂x alone. "
                "To learn x, use the default solver, AdaptiveTPHSD."
            ]
        return []
