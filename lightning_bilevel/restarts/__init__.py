"""Several starts of a small problem, and the local solutions that they reach."""

from lightning_bilevel.restarts.result import LocalSolution, Multistart
from lightning_bilevel.restarts.search import multistart

__all__ = ["LocalSolution", "Multistart", "multistart"]
