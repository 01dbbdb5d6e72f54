"""The ordinary training that goes with a solver."""

from typing import Any

from lightning_bilevel.solvers.adaptive import AdaptiveTPHSD
from lightning_bilevel.solvers.base import Solver
from lightning_bilevel.solvers.lower_only import LowerOnly


def lower_half(solver: Solver[Any], measure_upper: bool = False) -> LowerOnly:
    """With the solver's lower optimiser and scheduler if it has them."""
    if isinstance(solver, AdaptiveTPHSD):
        return LowerOnly(solver.lower_optimizer, solver.lower_scheduler, measure_upper)
    if isinstance(solver, LowerOnly):
        return LowerOnly(solver.optimizer, solver.scheduler, measure_upper)
    return LowerOnly(measure_upper=measure_upper)
