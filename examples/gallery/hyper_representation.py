"""Hyper-representation (Franceschi and others, 2018): x is a network's features, and y a linear head on them."""

import torch
from common import accuracy, digits, fit, save
from matplotlib.figure import Figure
from torch import Tensor, nn
from torch.nn.functional import cross_entropy

from lightning_bilevel import BilevelDataModule, BilevelLightningModule, refit


class HyperRepresentation(BilevelLightningModule):
    def __init__(self) -> None:
        super().__init__()
        self.features, self.head = nn.Sequential(nn.Linear(64, 32), nn.Tanh(), nn.Linear(32, 2)), nn.Linear(2, 10)

    def upper_parameters(self) -> list[Tensor]:
        return list(self.features.parameters())

    def upper_loss(self, batch: list[Tensor]) -> Tensor:
        return cross_entropy(self.head(self.features(batch[0])), batch[1])

    def lower_loss(self, batch: list[Tensor]) -> Tensor:
        return self.upper_loss(batch) + 0.005 * sum(weight.square().sum() for weight in self.head.parameters())


train, validation, test = digits(300, 1000)
module, data = HyperRepresentation(), BilevelDataModule(validation, train, 100, steps_per_epoch=100)
before = refit(module, data, max_steps=300)
fit(module, data, 1500)

figure, after = Figure(figsize=(7, 3.2), layout="tight"), refit(module, data, max_steps=300)
for axes, name, one in zip(figure.subplots(1, 2), ("Random", "Learned"), (before, after), strict=True):
    with torch.no_grad():
        axes.scatter(*(points := one.features(test.tensors[0])).T, c=test.tensors[1], s=6, cmap="tab10")
        axes.set(title=f"{name} features: {accuracy(one.head(points), test.tensors[1])}", xticks=[], yticks=[])
save(figure, "hyper_representation")
