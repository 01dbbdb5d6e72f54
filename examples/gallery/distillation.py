"""Dataset distillation (Wang, Zhu, Torralba and Efros, 2018): ten learned images stand for a training set."""

import torch
from common import accuracy, digits, fit, save
from matplotlib.figure import Figure
from torch import Tensor, nn
from torch.nn.functional import cross_entropy
from torch.utils.data import DataLoader

from lightning_bilevel import BilevelLightningModule, refit


class Distillation(BilevelLightningModule):
    def __init__(self, images: Tensor) -> None:
        super().__init__()
        self.images, self.classifier = nn.Parameter(images.clone()), nn.Linear(64, 10)

    def upper_parameters(self) -> list[Tensor]:
        return [self.images]

    def upper_loss(self, batch: list[Tensor]) -> Tensor:
        return cross_entropy(self.classifier(batch[0]), batch[1])

    def lower_loss(self, batch: list[Tensor]) -> Tensor:
        decay = sum(weight.square().sum() for weight in self.classifier.parameters())
        return cross_entropy(self.classifier(self.images), torch.arange(10)) + 0.005 * decay


real, test = digits(1280)
start = torch.stack([real.tensors[0][real.tensors[1] == label][0] for label in range(10)])
module, loader = Distillation(start), DataLoader(real, 128, shuffle=True)
fit(module, loader, 500)

figure = Figure(figsize=(7, 2.4), layout="tight")
for axes, name, one in zip(figure.subplots(2), ("Real", "Learned"), (Distillation(start), module), strict=True):
    score = accuracy(refit(one, loader, max_steps=200).classifier(test.tensors[0]), test.tensors[1])
    axes.imshow(torch.cat(one.images.detach().view(10, 8, 8).unbind(), 1), cmap="gray_r")
    axes.set(title=f"{name} images: a new classifier has {score} on the test split", xticks=[], yticks=[])
save(figure, "distillation")
