"""`tune`: hyperparameters from a few whole trainings, by hypergradients and by search.

A call runs `api` → `job` (a dry run) → `worker` (ask the `study`, run a `trial`, tell) → `result` → `saving`.
"""

from lightning_bilevel.tuning.api import tune
from lightning_bilevel.tuning.refit_gain import refit_gain
from lightning_bilevel.tuning.result import Training, Tuning

__all__ = ["Training", "Tuning", "refit_gain", "tune"]
