"""What a job is, and the data and networks that the jobs share."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import torch
from sklearn.datasets import load_digits
from torch import Tensor, nn
from torch.nn import functional
from torch.utils.data import TensorDataset

from lightning_bilevel import BilevelDataModule, BilevelLightningModule, CIFAR10DataModule

Rows = tuple[Tensor, ...]


class Variant(NamedTuple):
    seed: int = 0
    minibatches: bool = False
    smooth: bool = False
    cifar10: Path = Path("data")

    @property
    def activation(self) -> type[nn.Module]:
        return nn.Tanh if self.smooth else nn.ReLU

    def __str__(self) -> str:
        return f"seed {self.seed}{', minibatches' * self.minibatches}{', smooth' * self.smooth}"


@dataclass
class Job:
    """One problem on one variant of its data.

    Attributes:
        build: The module at a value of x, in the user's units.
        test_loss: A trained module's loss on the test split.
        starts: The values to start from. The best of `grid` is one more.
        grid: The values of which the best on the validation split is the reference.
        reference: Or else a module whose x is the reference.
        exact: The test and the validation loss of the exact lower solution for a module's x, in the place of a refit.
        accuracy: A trained module's test accuracy.
    """

    build: Callable[[Any], BilevelLightningModule]
    data: BilevelDataModule | None
    test_loss: Callable[[Any], Tensor]
    starts: Sequence[Any]
    grid: Sequence[Any] = ()
    reference: Callable[[], BilevelLightningModule] | None = None
    exact: Callable[[Any], list[float]] | None = None
    accuracy: Callable[[Any], Tensor] | None = None
    steps: int = 1000


class Learner(BilevelLightningModule):
    """A network y and a tensor x. `lower(module, *batch)` is g, and f is `loss` of the network's outputs."""

    def __init__(
        self,
        net: nn.Module,
        x: Any,
        lower: Callable[..., Tensor],
        loss: Callable[[Tensor, Tensor], Tensor] = functional.cross_entropy,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        self.net, self.lower, self.loss = net, lower, loss
        self.x = x if isinstance(x, nn.Module) else nn.Parameter(torch.as_tensor(x, dtype=torch.float32).clone())

    def upper_parameters(self) -> list[Tensor]:
        return list(self.x.parameters()) if isinstance(self.x, nn.Module) else [self.x]

    def upper_loss(self, batch: Rows) -> Tensor:
        return self.loss(self.net(batch[0]), batch[1])

    def lower_loss(self, batch: Rows) -> Tensor:
        return self.lower(self, *batch)

    def forward(self, inputs: Tensor) -> Tensor:
        return self.net(inputs)


def supervised(build: Callable[[Any], Any], splits: Sequence[Rows], variant: Variant, **options: Any) -> Job:
    """A job on training, validation and test rows, whose test loss is the module's upper loss."""
    train, validation, test = splits
    size = options.pop("batch_size", 64) if variant.minibatches else options.pop("batch_size", 0) + 4096
    data = BilevelDataModule(TensorDataset(*validation), TensorDataset(*train), size, variant.seed, steps_per_epoch=100)
    if not test[1].is_floating_point():
        options["accuracy"] = lambda module: (module(test[0]).argmax(1) == test[1]).float().mean()
    return Job(build, data, lambda module: module.upper_loss(test), **options)


@cache
def _all_digits() -> Rows:
    pixels, labels = load_digits(return_X_y=True)
    return torch.tensor(pixels, dtype=torch.float32) / 16, torch.tensor(labels)


def digits(seed: int, train: int, validation: int, wrong: float | Tensor = 0.0) -> list[Rows]:
    """Three splits of scikit-learn's digits. Each training label is moved with the probability `wrong`."""
    generator = torch.Generator().manual_seed(seed)
    order = torch.randperm(1797, generator=generator)
    splits = cut([column[order] for column in _all_digits()], train, validation)
    moved = torch.rand(train, generator=generator) < wrong
    splits[0] = splits[0][0], (splits[0][1] + moved * torch.randint(1, 10, (train,), generator=generator)) % 10
    return splits


@cache
def cifar10(root: Path) -> Rows:
    data = CIFAR10DataModule(root)
    data.prepare_data()
    data.setup()
    return tuple(data.lower[:9000])


def cut(columns: Sequence[Tensor], train: int, validation: int) -> list[Rows]:
    return list(zip(*(column.tensor_split([train, train + validation]) for column in columns), strict=True))


def perceptron(variant: Variant, *widths: int) -> nn.Sequential:
    """The same network at every call."""
    torch.manual_seed(variant.seed)
    layers: list[nn.Module] = []
    for inputs, outputs in pairwise(widths):
        layers += [nn.Linear(inputs, outputs), variant.activation()]
    return nn.Sequential(*layers[:-1])


def half_square(net: nn.Module) -> Tensor:
    return sum(parameter.square().sum() for parameter in net.parameters()) / 2
