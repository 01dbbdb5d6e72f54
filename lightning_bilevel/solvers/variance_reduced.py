"""TPHSD for finite sums."""

from dataclasses import dataclass, field

from torch import Tensor

from lightning_bilevel.derivatives import Oracle, Pair, Problem
from lightning_bilevel.derivatives.problem import HessianProduct
from lightning_bilevel.errors import check_count
from lightning_bilevel.solvers.tphsd import TPHSD, TPHSDState


@dataclass(kw_only=True)
class VarianceReducedState(TPHSDState):
    anchor: list[Tensor] = field(default_factory=list)
    """x and y at the last full pass, and there d, v and, in TMG, u."""


class VarianceReducedTPHSD(TPHSD):
    """`TPHSD` on minibatches whose noise dies away, so that feasibility does not stall at its level.

    Every `period` steps it passes over all the data at an anchor z̃. In between, each of d, v and u is the batch's
    at z, less the batch's at z̃, plus the full one at z̃, as in SVRG (Johnson and Zhang, 2013). The switching tests
    run at the anchors alone, on exact values. The paper suggests full passes as future work, and this form is ours.

    The theorem does not cover it, since that needs errors which provably vanish. Nor does it remove TPHSD's own
    floor under the feasibility, which falls only as η/θ.

    Args:
        period: Steps from one full pass to the next. About the number of batches in the lower data is best.
        objective_step: As in `TPHSD`, and so are the rest.

    Example:
        >>> VarianceReducedTPHSD(period=200)
        VarianceReducedTPHSD(period=200)
    """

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
        period: int = 100,
    ) -> None:
        steps = objective_step, feasibility_step, objective_decay, feasibility_decay
        super().__init__(*steps, momentum, tolerance, restore_when_infeasible, hessian_product)
        self.period = check_count("period", period)

    def start(self, problem: Problem) -> VarianceReducedState:
        return VarianceReducedState(**vars(super().start(problem)))

    def step(self, oracle: Oracle, state: VarianceReducedState) -> Pair:  # type: ignore[override]
        if not state.anchor or state.steps % self.period == 0:
            oracle.read(oracle.upper_value(), oracle.lower(products=True).value)  # The passes that log are a batch's.
            with oracle.on_all_data():
                d, v, u = self._measure(oracle, state)
            state.anchor = [*oracle.origin, *d, v, *(u or ())]
            return self._move(oracle, state, d, v, u)
        x, y, d_x, d_y, full_v, *full_u = state.anchor
        anchor = Pair(x, y)
        here, there = oracle.upper(), oracle.upper(anchor)
        d = Pair(here.x - there.x + d_x, here.y - there.y + d_y)
        before = oracle.lower(anchor, products=bool(full_u))
        stale = oracle.product(before, full_v) if full_u else None
        now = oracle.lower(products=bool(full_u))
        v, u = now.y - before.y + full_v, None
        if stale is not None:
            u = Pair(*(a - b + c for a, b, c in zip(oracle.product(now, v), stale, full_u, strict=True)))
        return self._move(oracle, state, d, v, u)
