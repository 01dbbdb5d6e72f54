"""Ready-made problems."""

from lightning_bilevel.problems.analytic import BoxProblem, FlatBottomProblem, QuarticProblem, SineProblem
from lightning_bilevel.problems.cifar10 import CIFAR10Problem, LeNet
from lightning_bilevel.problems.few_shot import FewShotLearner, SinusoidProblem
from lightning_bilevel.problems.lasso import LassoProblem
from lightning_bilevel.problems.mixture import SourceMixture
from lightning_bilevel.problems.weight_decay import LearnedWeightDecay

__all__ = [
    "BoxProblem",
    "CIFAR10Problem",
    "FewShotLearner",
    "FlatBottomProblem",
    "LassoProblem",
    "LeNet",
    "LearnedWeightDecay",
    "QuarticProblem",
    "SineProblem",
    "SinusoidProblem",
    "SourceMixture",
]
