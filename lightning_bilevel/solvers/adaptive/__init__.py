"""The default solver. `solver.py` has the phases and the switching, and each other file one kind of step."""

from lightning_bilevel.solvers.adaptive.solver import AdaptiveTPHSD

__all__ = ["AdaptiveTPHSD"]
