"""Ridge regression, whose every answer is known in closed form, for the tests of `tune`."""

import math
from functools import partial

import torch
from torch import nn
from torch.nn.functional import mse_loss
from torch.utils.data import TensorDataset

from lightning_bilevel import BilevelDataModule, BilevelLightningModule, tune

FORMS = {
    "logarithm": (torch.exp, math.log),
    "root": (torch.square, math.sqrt),
    "plain": (lambda x: x, float),
    "inverse": (torch.reciprocal, lambda decay: 1 / decay),
    "thousandths": (lambda x: x / 1000, lambda decay: 1000 * decay),
}

_generator = torch.Generator().manual_seed(0)
_inputs = torch.randn(140, 16, generator=_generator, dtype=torch.float64)
_targets = _inputs.sum(1) / 4 + torch.randn(140, generator=_generator, dtype=torch.float64)
TRAIN, VALIDATION = (_inputs[:30], _targets[:30]), (_inputs[30:], _targets[30:])


class Ridge(BilevelLightningModule):
    def __init__(self, decay=0.01, form="logarithm", **kwargs):
        super().__init__(**kwargs)
        self.save_hyperparameters()
        self.x = nn.Parameter(torch.tensor(FORMS[form][1](decay), dtype=torch.float64))
        self.y = nn.Parameter(torch.full((16,), 0.1, dtype=torch.float64))

    def decay(self):
        return FORMS[self.hparams.form][0](self.x)

    def upper_parameters(self):
        return [self.x]

    def upper_values(self):
        return {"decay": self.decay().detach()}

    def upper_loss(self, batch):
        return mse_loss(batch[0] @ self.y, batch[1])

    def lower_loss(self, batch):
        return mse_loss(batch[0] @ self.y, batch[1]) + self.decay() * self.y.square().sum()


def exact_loss(decay):
    """f at the lower solution. It can be differentiated."""
    inputs, targets = TRAIN
    y = torch.linalg.solve(inputs.T @ inputs / 30 + decay * torch.eye(16), inputs.T @ targets / 30)
    return mse_loss(VALIDATION[0] @ y, VALIDATION[1])


LEAST, BEST = min((exact_loss(decay).item(), decay) for decay in torch.logspace(-2, 1, 200).tolist())


def ridge_data(batch_size=128):
    return BilevelDataModule(TensorDataset(*VALIDATION), TensorDataset(*TRAIN), batch_size, steps_per_epoch=20)


quiet_tune = partial(tune, max_steps=40, accelerator="cpu", enable_progress_bar=False, logger=False)


def losses(found):
    return [training.upper_loss for training in found.trainings]


def outcomes(found):
    return [training.outcome for training in found.trainings]
