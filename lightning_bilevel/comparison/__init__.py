"""Races solvers on one problem: the runs, the step-size search, the tables and the plots."""

from lightning_bilevel.comparison.race import Comparison, compare
from lightning_bilevel.comparison.record import RunRecord

__all__ = ["Comparison", "RunRecord", "compare"]
