"""`tune`: x from a few whole trainings, each under a fixed x."""

from lightning_bilevel.tuning.job import tune
from lightning_bilevel.tuning.result import Training, Tuning

__all__ = ["Training", "Tuning", "tune"]
