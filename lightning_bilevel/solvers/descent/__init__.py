"""The self-tuned gradient steps of y, which `LowerOnly` and `AdaptiveTPHSD` share."""

from lightning_bilevel.solvers.descent.noise import NoiseTest
from lightning_bilevel.solvers.descent.steps import Descent

__all__ = ["Descent", "NoiseTest"]
