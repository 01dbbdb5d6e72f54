"""Architecture search as in DARTS (Liu, Simonyan and Yang, 2019): x mixes the operations on each edge of a cell."""

import torch
from common import accuracy, digits, fit, save
from matplotlib.figure import Figure
from torch import Tensor, nn
from torch.nn.functional import cross_entropy

from lightning_bilevel import BilevelDataModule, BilevelLightningModule

EDGES = [(source, node) for node in (1, 2) for source in range(node)]
NAMES = ["skip", "average", "convolution", "dilated", "none"]


def operations() -> nn.ModuleList:
    convolutions = (nn.Sequential(nn.GELU(), nn.Conv2d(4, 4, 3, padding=step, dilation=step)) for step in (1, 2))
    return nn.ModuleList([nn.Identity(), nn.AvgPool2d(3, 1, 1), *convolutions])


class Darts(BilevelLightningModule):
    def __init__(self) -> None:
        super().__init__()
        self.stem, self.head = nn.Conv2d(1, 4, 3, padding=1), nn.Sequential(nn.Flatten(), nn.Linear(256, 10))
        self.edges = nn.ModuleList(operations() for _ in EDGES)
        self.alphas = nn.Parameter(torch.zeros(len(EDGES), len(NAMES)))

    def forward(self, images: Tensor) -> Tensor:
        states = [self.stem(images.view(-1, 1, 8, 8)), 0, 0]
        for (source, node), edge, shares in zip(EDGES, self.edges, self.alphas.softmax(1), strict=True):
            states[node] += sum(share * layer(states[source]) for layer, share in zip(edge, shares[:-1], strict=True))
        return self.head(states[-1])

    def upper_parameters(self) -> list[Tensor]:
        return [self.alphas]

    def upper_loss(self, batch: list[Tensor]) -> Tensor:
        return cross_entropy(self(batch[0]), batch[1])

    def lower_loss(self, batch: list[Tensor]) -> Tensor:
        return self.upper_loss(batch) + 0.001 * sum(weight.square().sum() for weight in self.lower_parameters())


train, validation, test = digits(600, 600)
fit(module := Darts(), BilevelDataModule(validation, train, 64, steps_per_epoch=100), 600)

axes = (figure := Figure(figsize=(7, 2.6), layout="tight")).subplots()
figure.colorbar(axes.imshow(module.alphas.detach().softmax(1), vmin=0, cmap="Blues", aspect="auto"), label="share")
axes.set_xticks(range(len(NAMES)), NAMES)
axes.set_yticks(range(len(EDGES)), [f"node {source} to {node}" for source, node in EDGES])
axes.set_title(f"{accuracy(module(test.tensors[0]), test.tensors[1])} on the test split")
save(figure, "darts")
