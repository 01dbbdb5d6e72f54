"""Ordinary LightningModules on Fashion-MNIST, which know nothing of this library."""

from functools import cache
from typing import Any

import lightning as L
import torch
from torch import Tensor, nn
from torch.nn import functional
from torch.utils.data import DataLoader, TensorDataset

from benchmarks.solvers.cleaning_data import fashion_images

SOURCES = 20


class _Rows(nn.Module):
    """One transformer layer over the rows of an image."""

    def __init__(self, dropout: float) -> None:
        super().__init__()
        self.embedding, self.positions = nn.Linear(28, 32), nn.Parameter(0.1 * torch.randn(7, 32))
        self.layer, self.head = nn.TransformerEncoderLayer(32, 2, 64, dropout, batch_first=True), nn.Linear(32, 10)

    def forward(self, images: Tensor) -> Tensor:
        return self.head(self.layer(self.embedding(images.view(-1, 7, 28)) + self.positions).mean(1))


class _Recurrent(nn.Module):
    def __init__(self, dropout: float) -> None:
        super().__init__()
        self.layer, self.head = nn.GRU(49, 32, batch_first=True), nn.Sequential(nn.Dropout(dropout), nn.Linear(32, 10))

    def forward(self, images: Tensor) -> Tensor:
        return self.head(self.layer(images.view(-1, 4, 49))[1][0])


def _network(kind: str, dropout: float) -> nn.Module:
    if kind in ("transformer", "recurrent"):
        return _Rows(dropout) if kind == "transformer" else _Recurrent(dropout)
    body: list[nn.Module] = [nn.Flatten(), nn.Linear(196, 128), nn.BatchNorm1d(128)]
    if kind == "convolutions":
        body = [nn.Conv2d(1, 8, 3, 2, 1), nn.ReLU(), nn.Conv2d(8, 8, 3, 2, 1), nn.Flatten()]
    return nn.Sequential(*body, nn.ReLU(), nn.Dropout(dropout), nn.Linear(128, 10))


class Weighted(L.LightningModule):
    """Each sample comes with a group, and each group has a weight."""

    def __init__(
        self,
        kind: str = "perceptron",
        lr: float = 3e-3,
        weight_decay: float = 0.01,
        dropout: float = 0.1,
        noise: float = 0.05,
        smoothing: float = 0.05,
        weights: tuple[float, ...] = (1.0,) * SOURCES,
    ) -> None:
        super().__init__()
        self.save_hyperparameters()
        self.network = _network(kind, dropout)
        self.register_buffer("weights", torch.tensor(weights))

    def training_step(self, batch: list[Tensor]) -> Tensor:
        (images, labels, groups), smoothing = batch, self.hparams.smoothing
        logs = self.network(images + self.hparams.noise * torch.randn_like(images)).log_softmax(1)
        losses = (1 - smoothing) * functional.nll_loss(logs, labels, reduction="none") - smoothing * logs.mean(1)
        return (self.weights[groups] * losses).mean()

    def validation_step(self, batch: list[Tensor]) -> None:
        self.log("val_loss", functional.cross_entropy(self.network(batch[0]), batch[1]))

    def configure_optimizers(self) -> Any:
        optimizer = torch.optim.AdamW(self.parameters(), self.hparams.lr, weight_decay=self.hparams.weight_decay)
        schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, self.trainer.max_steps)
        return [optimizer], [{"scheduler": schedule, "interval": "step"}]


@cache
def _small_images() -> tuple[Tensor, Tensor]:
    images, labels = fashion_images("train")
    return functional.avg_pool2d(images[:21000].view(-1, 1, 28, 28), 2), labels[:21000]


class Fashion(L.LightningDataModule):
    """3,000 training, 1,000 validation and 3,000 test images, others for each seed.

    With "sources" the groups are 20 sources, of which 15 have 18% to 90% of wrong labels. With "rare" they are the
    classes, and two of them keep a twentieth of their training images.
    """

    def __init__(self, flaw: str, seed: int) -> None:
        super().__init__()
        generator = torch.Generator().manual_seed(seed)
        images, labels = (column[7000 * seed :][:7000] for column in _small_images())
        rows, given = torch.arange(3000), labels[:3000]
        if flaw == "rare":
            rows = rows[~torch.isin(given, torch.tensor([2, 9])) | (rows % 20 == 0)]
            groups = given
        else:
            groups = rows % SOURCES
            wrong = (
                torch.rand(3000, generator=generator)
                < torch.tensor([0.0] * 5 + [0.18, 0.36, 0.54, 0.72, 0.9] * 3)[groups]
            )
            given = (given + wrong * torch.randint(1, 10, (3000,), generator=generator)) % 10
        self.train = TensorDataset(images[rows], given[rows], groups[rows])
        self.validation, self.test = TensorDataset(images[3000:4000], labels[3000:4000]), (images[4000:], labels[4000:])

    def train_dataloader(self) -> DataLoader[Any]:
        return DataLoader(self.train, 64, shuffle=True, drop_last=True)

    def val_dataloader(self) -> DataLoader[Any]:
        return DataLoader(self.validation, 500)
