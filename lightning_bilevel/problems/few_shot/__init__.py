"""A lower problem for each task: few-shot learning."""

from lightning_bilevel.problems.few_shot.module import FewShotLearner
from lightning_bilevel.problems.few_shot.sinusoids import SinusoidProblem

__all__ = ["FewShotLearner", "SinusoidProblem"]
