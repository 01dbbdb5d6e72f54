"""Bilevel optimisation as a PyTorch Lightning extension."""

import logging

from lightning_bilevel.callbacks import ReportCallback, Switch, SwitchCallback
from lightning_bilevel.certificate import Certificate, certify
from lightning_bilevel.data import BilevelDataModule, CIFAR10DataModule
from lightning_bilevel.errors import BilevelError, DivergenceError, SetupError
from lightning_bilevel.module import BilevelLightningModule
from lightning_bilevel.problems import (
    CIFAR10Problem,
    FlatBottomProblem,
    LearnedWeightDecay,
    QuarticProblem,
    SineProblem,
)
from lightning_bilevel.solvers import TPHSD, Solver

__all__ = [
    "TPHSD",
    "BilevelDataModule",
    "BilevelError",
    "BilevelLightningModule",
    "CIFAR10DataModule",
    "CIFAR10Problem",
    "Certificate",
    "DivergenceError",
    "FlatBottomProblem",
    "LearnedWeightDecay",
    "QuarticProblem",
    "ReportCallback",
    "SetupError",
    "SineProblem",
    "Solver",
    "Switch",
    "SwitchCallback",
    "certify",
]

# As Lightning does for its own messages: show them, unless the program has set up logging itself.
logging.getLogger(__name__).setLevel(logging.INFO)
if not logging.getLogger().hasHandlers():
    logging.getLogger(__name__).addHandler(logging.StreamHandler())
    logging.getLogger(__name__).propagate = False
