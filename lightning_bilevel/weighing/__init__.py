"""Learning how often to draw each training sample, or each group of them, in a module's own training."""

from lightning_bilevel.weighing.api import weigh
from lightning_bilevel.weighing.callback import DataWeighting
from lightning_bilevel.weighing.result import Weighing
from lightning_bilevel.weighing.sampler import WeightedSampler

__all__ = ["DataWeighting", "Weighing", "WeightedSampler", "weigh"]
