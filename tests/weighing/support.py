"""A small job whose bad samples are known."""

from functools import partial

import lightning as L
import torch
from torch import nn
from torch.nn.functional import cross_entropy
from torch.utils.data import DataLoader, TensorDataset

from lightning_bilevel import weigh

ROWS = 400
BAD = torch.arange(ROWS) % 3 == 0


class Net(L.LightningModule):
    def __init__(self, dropout: float = 0.0):
        super().__init__()
        self.net = nn.Sequential(nn.Linear(4, 8), nn.BatchNorm1d(8), nn.Dropout(dropout), nn.Linear(8, 3))

    def training_step(self, batch):
        return cross_entropy(self.net(batch[0]), batch[1])

    def validation_step(self, batch):
        self.log("val_loss", self.training_step(batch))

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), 0.05)


def blobs(count, seed, bad=None):
    generator = torch.Generator().manual_seed(seed)
    labels = torch.randint(3, (count,), generator=generator)
    inputs = torch.randn(count, 4, generator=generator) + 3 * torch.eye(4)[labels]
    return TensorDataset(inputs, labels if bad is None else (labels + bad) % 3)


def noisy(**options):
    return DataLoader(blobs(ROWS, 0, BAD), **{"batch_size": 50, "shuffle": "sampler" not in options} | options)


def validation(count=150):
    return DataLoader(blobs(count, 1), 150)


class Noisy(L.LightningDataModule):
    def train_dataloader(self):
        return noisy()

    def val_dataloader(self):
        return validation()


brief_weigh = partial(weigh, max_epochs=4, accelerator="cpu", logger=False)
