"""`tune`: hyperparameters from a few whole trainings, by hypergradients and by search."""

from lightning_bilevel.tuning.gain import Gain
from lightning_bilevel.tuning.job import tune
from lightning_bilevel.tuning.refit_gain import refit_gain
from lightning_bilevel.tuning.result import Tuning
from lightning_bilevel.tuning.training import Training

__all__ = ["Gain", "Training", "Tuning", "refit_gain", "tune"]
