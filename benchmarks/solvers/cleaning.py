"""Label cleaning written out as two losses, as a user of the base class would."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional
from torch.utils.data import TensorDataset

from benchmarks.solvers.cleaning_data import DECAY, Task, zero_linear
from lightning_bilevel import BilevelDataModule, BilevelLightningModule


class Cleaning(BilevelLightningModule):
    """g = mean(sigmoid(xᵢ) · cross-entropyᵢ) + DECAY · ‖y‖², and f is the trusted set's cross-entropy."""

    def __init__(self, samples: int, inputs: int, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.x = nn.Parameter(torch.zeros(samples))
        self.model = zero_linear(inputs)

    def upper_parameters(self) -> list[Tensor]:
        return [self.x]

    def upper_loss(self, batch: list[Tensor]) -> Tensor:
        return functional.cross_entropy(self.model(batch[0]), batch[1])

    def lower_loss(self, batch: list[Tensor]) -> Tensor:
        features, labels, rows = batch
        losses = functional.cross_entropy(self.model(features), labels, reduction="none")
        penalty = self.model.weight.square().sum() + self.model.bias.square().sum()
        return (self.x[rows].sigmoid() * losses).mean() + DECAY * penalty


def paired(task: Task, batch_size: int, seed: int) -> BilevelDataModule:
    lower = TensorDataset(*task.train, torch.arange(len(task.wrong)))
    return BilevelDataModule(TensorDataset(*task.trusted), lower, batch_size, seed, steps_per_epoch=100)
