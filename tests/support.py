"""Small problems and shortcuts that the tests share."""

import os
import subprocess
import sys
from pathlib import Path

import lightning as L
import pytest
import torch
from torch import nn
from torch.nn import functional
from torch.utils.data import TensorDataset

from lightning_bilevel import (
    BOME,
    F2SA,
    MEHA,
    SOBA,
    TPHSD,
    AdaptiveTPHSD,
    BilevelDataModule,
    BilevelLightningModule,
    ConstraintDissolving,
    ImplicitCG,
    ImplicitNeumann,
    LowerOnly,
    ReportCallback,
    SwitchCallback,
    Unrolled,
    VarianceReducedTPHSD,
)
from lightning_bilevel.training.side_runs import SILENT

REPOSITORY = Path(__file__).parent.parent

SOLVERS = {
    "TPHSD": lambda: TPHSD(tolerance=0.9, restore_when_infeasible=True),
    "AdaptiveTPHSD": AdaptiveTPHSD,
    "BOME": lambda: BOME(inner_steps=2, momentum=0.5),
    "MEHA": lambda: MEHA(momentum=0.5),
    "F2SA": lambda: F2SA(inner_steps=2, momentum=0.5),
    "SOBA": lambda: SOBA(momentum=0.5),
    "LowerOnly": LowerOnly,
    "ImplicitCG": lambda: ImplicitCG(lower_steps=2, iterations=2, momentum=0.5),
    "ImplicitNeumann": lambda: ImplicitNeumann(lower_steps=2, terms=2),
    "Unrolled": lambda: Unrolled(lower_steps=2, truncation=1),
    "VarianceReducedTPHSD": lambda: VarianceReducedTPHSD(tolerance=0.9, restore_when_infeasible=True, period=4),
    "ConstraintDissolving": lambda: ConstraintDissolving(max_step=0.02, iterations=1),
}


def slow(*values):
    """Parameters of a test that `make test-slow` runs, and `make test` does not."""
    return pytest.param(*values, marks=pytest.mark.slow)


QUIET = {"accelerator": "cpu", **SILENT}


def trainer(steps, *callbacks, report=False, **options):
    callbacks = [*callbacks, *([] if report else [ReportCallback(enabled=False)])]
    return L.Trainer(max_steps=steps, callbacks=callbacks, **{**QUIET, **options})


def fit(module, steps, data=None, *callbacks, ckpt_path=None, **options):
    """Fit in the module's own precision, and return the Trainer."""
    if next(module.parameters()).dtype == torch.float64:
        options.setdefault("precision", "64-true")
    made = trainer(steps, *callbacks, **options)
    made.fit(module, data, ckpt_path=ckpt_path)
    return made


def callback(made, kind=SwitchCallback):
    (found,) = (item for item in made.callbacks if isinstance(item, kind))
    return found


def flat(module):
    return torch.cat([parameter.detach().reshape(-1) for parameter in module.parameters()])


def python(*arguments, timeout=240):
    """Run a new interpreter that can import the tests, and return the finished process."""
    environment = {**os.environ, "PYTHONPATH": str(REPOSITORY), "OMP_NUM_THREADS": "1"}
    command = [sys.executable, *map(str, arguments)]
    return subprocess.run(command, env=environment, capture_output=True, text=True, timeout=timeout)


class Trace(L.Callback):
    """The parameters after each step."""

    def __init__(self):
        self.points = []

    def on_train_batch_end(self, trainer, pl_module, *_):
        self.points.append(flat(pl_module))


class StopAt(L.Callback):
    def __init__(self, step):
        self.step = step

    def on_train_batch_end(self, trainer, *_):
        trainer.should_stop = trainer.global_step >= self.step


class Regression(BilevelLightningModule):
    """A small network with a learned decay for each parameter tensor. It starts the same every time."""

    def __init__(self, dropout=0.0, batch_norm=False, width=6, **kwargs):
        super().__init__(**kwargs)
        self.save_hyperparameters()
        with torch.random.fork_rng():
            torch.manual_seed(1)
            middle = nn.BatchNorm1d(width) if batch_norm else nn.Identity()
            self.net = nn.Sequential(nn.Linear(4, width), middle, nn.Tanh(), nn.Dropout(dropout), nn.Linear(width, 1))
        self.x = nn.Parameter(torch.full((len(list(self.net.parameters())),), -2.0))

    def upper_parameters(self):
        return [self.x]

    def upper_loss(self, batch):
        return functional.mse_loss(self.net(batch[0]), batch[1])

    def lower_loss(self, batch):
        sizes = torch.stack([parameter.square().sum() for parameter in self.net.parameters()])
        return functional.mse_loss(self.net(batch[0]), batch[1]) + (self.x.exp() * sizes).sum() / 2


def samples(count, seed):
    generator = torch.Generator().manual_seed(seed)
    inputs = torch.randn(count, 4, generator=generator)
    return TensorDataset(
        inputs, inputs[:, :1] - inputs[:, 1:2].abs() + 0.1 * torch.randn(count, 1, generator=generator)
    )


def regression_data(batch_size=8, **options):
    """With batches of 8, an epoch has 5 steps."""
    return BilevelDataModule(upper=samples(24, 0), lower=samples(40, 1), batch_size=batch_size, **options)


class Weighted(BilevelLightningModule):
    """Logistic regression with a weight for each of 400 samples."""

    def __init__(self, bias=0.0, decay=1e-3, dropout=0.0, **kwargs):
        super().__init__(**kwargs)
        self.x, self.head = nn.Parameter(torch.zeros(400)), nn.Linear(30, 1)
        self.decay, self.dropout = decay, nn.Dropout(dropout)
        nn.init.zeros_(self.head.weight)
        nn.init.constant_(self.head.bias, bias)

    def upper_parameters(self):
        return [self.x]

    def losses(self, inputs, labels):
        return functional.binary_cross_entropy_with_logits(self.head(inputs)[:, 0], labels, reduction="none")

    def upper_loss(self, batch):
        return self.losses(*batch).mean()

    def lower_loss(self, batch):
        inputs, labels, rows = batch
        penalty = self.decay * self.head.weight.square().sum()
        return (self.x[rows].sigmoid() * self.losses(self.dropout(inputs), labels)).mean() + penalty


def labelled(batch_size=400, scale=1.0):
    """Inputs whose variances span a factor of 100. The first 140 training labels are wrong."""
    generator = torch.Generator().manual_seed(0)
    sources = torch.randn(600, 30, generator=generator)
    inputs, labels = scale * sources * torch.logspace(0, -1, 30), (sources.sum(1) > 0).float()
    labels[:140] = 1 - labels[:140]
    lower = TensorDataset(inputs[:400], labels[:400], torch.arange(400))
    return BilevelDataModule(TensorDataset(inputs[400:], labels[400:]), lower, batch_size)


def share_right(module):
    return ((module.x < 0) == (torch.arange(400) < 140)).float().mean()
