"""Small problems and shortcuts that the tests share."""

import os
import subprocess
import sys
from pathlib import Path

import lightning as L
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
    LowerOnly,
    ReportCallback,
    SwitchCallback,
)
from lightning_bilevel.evaluation.side_runs import SILENT

REPOSITORY = Path(__file__).parent.parent

SOLVERS = {
    "TPHSD": lambda: TPHSD(tolerance=0.9, restore_when_infeasible=True),
    "AdaptiveTPHSD": AdaptiveTPHSD,
    "BOME": lambda: BOME(inner_steps=2, momentum=0.5),
    "MEHA": lambda: MEHA(momentum=0.5),
    "F2SA": lambda: F2SA(inner_steps=2, momentum=0.5),
    "SOBA": lambda: SOBA(momentum=0.5),
    "LowerOnly": LowerOnly,
}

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
