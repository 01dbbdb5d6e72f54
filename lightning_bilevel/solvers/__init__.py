"""The update rules, one a file. None of them imports Lightning."""

from lightning_bilevel.solvers.adaptive import AdaptiveTPHSD
from lightning_bilevel.solvers.base import Solver, SolverState
from lightning_bilevel.solvers.bome import BOME
from lightning_bilevel.solvers.dissolving import ConstraintDissolving
from lightning_bilevel.solvers.f2sa import F2SA
from lightning_bilevel.solvers.implicit_cg import ImplicitCG
from lightning_bilevel.solvers.implicit_neumann import ImplicitNeumann
from lightning_bilevel.solvers.lower_only import LowerOnly
from lightning_bilevel.solvers.meha import MEHA
from lightning_bilevel.solvers.soba import SOBA
from lightning_bilevel.solvers.tphsd import TPHSD
from lightning_bilevel.solvers.unrolled import Unrolled
from lightning_bilevel.solvers.variance_reduced import VarianceReducedTPHSD

__all__ = [
    "BOME",
    "F2SA",
    "MEHA",
    "SOBA",
    "TPHSD",
    "AdaptiveTPHSD",
    "ConstraintDissolving",
    "ImplicitCG",
    "ImplicitNeumann",
    "LowerOnly",
    "Solver",
    "SolverState",
    "Unrolled",
    "VarianceReducedTPHSD",
]
