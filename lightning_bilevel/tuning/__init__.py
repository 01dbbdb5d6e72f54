"""`tune`: hyperparameters from a few whole trainings, by hypergradients and by search."""

from lightning_bilevel.tuning.job import tune
from lightning_bilevel.tuning.result import Tuning
from lightning_bilevel.tuning.training import Training

__all__ = ["Training", "Tuning", "tune"]
