"""Dataset distillation (Wang, Zhu, Torralba and Efros, 2018): ten images stand for 6,000 of Fashion-MNIST."""

from itertools import islice
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy
from torch.utils.data import DataLoader, TensorDataset

from benchmarks.running import minimise, silent_trainer
from benchmarks.solvers.everyday.parts import Rows
from benchmarks.solvers.networks.parts import drawn, fashion
from lightning_bilevel import BilevelLightningModule

STEPS, DECAY = 500, 1e-2


def logits(weights: Tensor, images: Tensor) -> Tensor:
    return images @ weights[1:] + weights[0]


def training_loss(weights: Tensor, images: Tensor) -> Tensor:
    return cross_entropy(logits(weights, images), torch.arange(10)) + DECAY / 2 * weights.square().sum()


class Distillation(BilevelLightningModule):
    def __init__(self, images: Tensor, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.images, self.weights = nn.Parameter(images.clone()), nn.Parameter(torch.zeros(1 + images.shape[1], 10))

    def upper_parameters(self) -> list[Tensor]:
        return [self.images]

    def upper_loss(self, batch: Rows) -> Tensor:
        return cross_entropy(logits(self.weights, batch[0]), batch[1])

    def lower_loss(self, batch: Any) -> Tensor:
        return training_loss(self.weights, self.images)


def splits(seed: int, rows: int = 6000) -> tuple[Tensor, DataLoader[Any], Rows]:
    """One real image of each class to start from, the real images, and the test rows."""
    torch.manual_seed(seed)
    images, labels = fashion()
    (real, classes), _, test = drawn((images.flatten(1), labels), rows, 0, 5000)
    start = torch.stack([real[classes == label][0] for label in range(10)])
    return start, DataLoader(TensorDataset(real, classes), min(256, rows), shuffle=True, drop_last=True), test


def ours(seed: int, rows: int = 6000, **options: Any) -> float:
    start, real, test = splits(seed, rows)
    silent_trainer(STEPS).fit(module := Distillation(start, **options), real)
    return accuracy(module.images.detach(), test)


def usual(seed: int, rate: float) -> float:
    """Adam on the images, through 20 unrolled steps with momentum from a classifier of zeros."""
    start, real, test = splits(seed)
    optimizer = torch.optim.Adam([images := start.requires_grad_()], rate)
    for inputs, labels in islice((batch for _ in range(STEPS) for batch in real), STEPS):
        weights, velocity = torch.zeros(1 + images.shape[1], 10, requires_grad=True), 0.0
        for _ in range(20):
            (gradient,) = torch.autograd.grad(training_loss(weights, images), weights, create_graph=True)
            velocity = 0.8 * velocity + gradient
            weights = weights - 0.2 * velocity
        optimizer.zero_grad()
        cross_entropy(logits(weights, inputs), labels).backward()
        optimizer.step()
    return accuracy(images.detach(), test)


def accuracy(images: Tensor, test: Rows) -> float:
    """In percent, of a classifier that L-BFGS trains afresh on the images."""
    weights = torch.zeros(1 + images.shape[1], 10, requires_grad=True)
    minimise(lambda: training_loss(weights, images), [weights], max_iter=150)
    return 100 * (logits(weights, test[0]).argmax(1) == test[1]).float().mean().item()
