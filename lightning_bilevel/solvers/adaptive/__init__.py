"""The default solver. `solver.py` owns the phases and chooses among the algorithms, of which each file has one."""

from lightning_bilevel.solvers.adaptive.solver import AdaptiveTPHSD

__all__ = ["AdaptiveTPHSD"]
