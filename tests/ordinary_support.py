"""A LightningModule and a DataModule that know nothing of this library."""

from functools import partial

import lightning as L
import torch
import torchmetrics
from optuna.distributions import FloatDistribution
from torch import nn
from torch.nn import functional
from torch.utils.data import DataLoader, TensorDataset

from lightning_bilevel import tune


class Classifier(L.LightningModule):
    def __init__(
        self, lr: float = 0.03, width: int = 8, dropout: float = 0.1, class_weights: tuple[float, ...] = (1.0, 1.0)
    ):
        super().__init__()
        self.save_hyperparameters()
        self.net = nn.Sequential(
            nn.Linear(4, width), nn.BatchNorm1d(width), nn.ReLU(), nn.Dropout(dropout), nn.Linear(width, 2)
        )
        self.register_buffer("class_weights", torch.tensor(class_weights))
        self.accuracy, self.seen = torchmetrics.Accuracy("multiclass", num_classes=2), []

    def training_step(self, batch, batch_idx):
        losses = functional.cross_entropy(self.net(batch[0]), batch[1], reduction="none")
        self.log("train_loss", loss := (self.class_weights[batch[1]] * losses).mean())
        self.seen.append(len(losses))
        return loss

    def validation_step(self, batch, batch_idx):
        self.accuracy(logits := self.net(batch[0]), batch[1])
        self.log_dict({"val_loss": functional.cross_entropy(logits, batch[1]), "val_acc": self.accuracy})

    def configure_optimizers(self):
        optimizer = torch.optim.AdamW(self.parameters(), self.hparams.lr)
        schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, self.trainer.estimated_stepping_batches)
        return [optimizer], [{"scheduler": schedule, "interval": "step"}]


def blobs(count, rare, seed):
    generator = torch.Generator().manual_seed(seed)
    labels = (torch.arange(count) < rare * count).long()
    return TensorDataset(torch.randn(count, 4, generator=generator) + 0.8 * labels[:, None], labels)


class Skewed(L.LightningDataModule):
    """The second class is a tenth of the training data, and half of the validation data."""

    def __init__(self, batch_size: int = 64):
        super().__init__()
        self.save_hyperparameters()
        self.train, self.validation = blobs(640, 0.1, 0), blobs(200, 0.5, 1)

    def train_dataloader(self):
        return DataLoader(self.train, self.hparams.batch_size, shuffle=True, drop_last=True)

    def val_dataloader(self):
        return DataLoader(self.validation, 200)


class LeastSquares(L.LightningModule):
    """The ridge regression of `tuning_support`."""

    def __init__(self, decay: float = 0.01):
        super().__init__()
        self.save_hyperparameters()
        self.w = nn.Parameter(torch.full((16,), 0.1, dtype=torch.float64))

    def training_step(self, batch):
        return functional.mse_loss(batch[0] @ self.w, batch[1]) + self.hparams.decay * self.w.square().sum()

    def validation_step(self, batch):
        self.log("val_loss", functional.mse_loss(batch[0] @ self.w, batch[1]))

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), 0.1, momentum=0.5)


RATES = {"lr": FloatDistribution(1e-4, 0.3, log=True)}
brief_tune = partial(tune, max_steps=10, trainings=3, accelerator="cpu", logger=False)
