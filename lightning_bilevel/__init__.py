"""Bilevel optimisation as a PyTorch Lightning extension."""

import logging

from lightning_bilevel import learnable
from lightning_bilevel.callbacks import DissolvingCallback, GradientBudget, ReportCallback, Switch, SwitchCallback
from lightning_bilevel.certificate import Certificate, Dissolved, certify, dissolve
from lightning_bilevel.comparison import Comparison, compare
from lightning_bilevel.data import (
    BilevelDataModule,
    CIFAR10DataModule,
    FewShotDataModule,
    SourceMixtureDataModule,
)
from lightning_bilevel.derivatives.distributed.sharding import sum_of_squares
from lightning_bilevel.errors import BilevelError, DivergenceError, SetupError
from lightning_bilevel.gain import Gain
from lightning_bilevel.labels import (
    ImageFolderDataModule,
    NoisyLabelDataModule,
    SampleReweighting,
    saved_paths,  # noqa: F401
)
from lightning_bilevel.labels.cleaning import Cleaning, clean, correct
from lightning_bilevel.module import BilevelLightningModule
from lightning_bilevel.ordinary import BilevelAdapter
from lightning_bilevel.problems import (
    BoxProblem,
    CIFAR10Problem,
    FewShotLearner,
    FlatBottomProblem,
    LassoProblem,
    LearnedWeightDecay,
    QuarticProblem,
    SineProblem,
    SinusoidProblem,
    SourceMixture,
)
from lightning_bilevel.proximal import L1, GroupL1, Proximal, Simplex
from lightning_bilevel.restarts import LocalSolution, Multistart, multistart
from lightning_bilevel.solvers import (
    BOME,
    F2SA,
    MEHA,
    SOBA,
    TPHSD,
    AdaptiveTPHSD,
    ConstraintDissolving,
    ImplicitCG,
    ImplicitNeumann,
    LowerOnly,
    Solver,
    Unrolled,
    VarianceReducedTPHSD,
)
from lightning_bilevel.training.refitting import refit
from lightning_bilevel.tuning import Tuning, refit_gain, tune
from lightning_bilevel.weighing import DataWeighting, Weighing, WeightedSampler, weigh

__all__ = [
    "BOME",
    "F2SA",
    "L1",
    "MEHA",
    "SOBA",
    "TPHSD",
    "AdaptiveTPHSD",
    "BilevelAdapter",
    "BilevelDataModule",
    "BilevelError",
    "BilevelLightningModule",
    "BoxProblem",
    "CIFAR10DataModule",
    "CIFAR10Problem",
    "Certificate",
    "Cleaning",
    "Comparison",
    "ConstraintDissolving",
    "DataWeighting",
    "Dissolved",
    "DissolvingCallback",
    "DivergenceError",
    "FewShotDataModule",
    "FewShotLearner",
    "FlatBottomProblem",
    "Gain",
    "GradientBudget",
    "GroupL1",
    "ImageFolderDataModule",
    "ImplicitCG",
    "ImplicitNeumann",
    "LassoProblem",
    "LearnedWeightDecay",
    "LocalSolution",
    "LowerOnly",
    "Multistart",
    "NoisyLabelDataModule",
    "Proximal",
    "QuarticProblem",
    "ReportCallback",
    "SampleReweighting",
    "SetupError",
    "Simplex",
    "SineProblem",
    "SinusoidProblem",
    "Solver",
    "SourceMixture",
    "SourceMixtureDataModule",
    "Switch",
    "SwitchCallback",
    "Tuning",
    "Unrolled",
    "VarianceReducedTPHSD",
    "Weighing",
    "WeightedSampler",
    "certify",
    "clean",
    "compare",
    "correct",
    "dissolve",
    "learnable",
    "multistart",
    "refit",
    "refit_gain",
    "sum_of_squares",
    "tune",
    "weigh",
]

# As Lightning does for its own messages: show them, unless the program has set up logging itself.
logging.getLogger(__name__).setLevel(logging.INFO)
if not logging.getLogger().hasHandlers():
    logging.getLogger(__name__).addHandler(logging.StreamHandler())
    logging.getLogger(__name__).propagate = False
