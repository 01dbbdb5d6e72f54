"""The update rules, one a file. None of them imports Lightning."""

from lightning_bilevel.solvers.base import Solver, SolverState
from lightning_bilevel.solvers.tphsd import TPHSD

__all__ = ["TPHSD", "Solver", "SolverState"]
