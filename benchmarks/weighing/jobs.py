"""Training sets with known bad samples, and ordinary modules for them."""

import argparse
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import lightning as L
import torch
from torch import Tensor, nn
from torch.nn import functional
from torch.utils.data import TensorDataset

from benchmarks.labels.sets import cifar10n
from benchmarks.solvers.cleaning_data import corrupt, fashion_images


class Plain(L.LightningModule):
    def __init__(self, network: nn.Module, loss: Callable[..., Tensor], rate: float) -> None:
        super().__init__()
        self.network, self.loss, self.rate = network, loss, rate

    def training_step(self, batch: Any) -> Tensor:
        return self.loss(self.network(batch[0]), batch[1])

    def validation_step(self, batch: Any) -> None:
        self.log("val_loss", self.training_step(batch))

    def configure_optimizers(self) -> Any:
        optimizer = torch.optim.AdamW(self.parameters(), self.rate)
        schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, int(self.trainer.estimated_stepping_batches))
        return [optimizer], [{"scheduler": schedule, "interval": "step"}]


class Job(NamedTuple):
    module: Callable[[], Plain]
    train: TensorDataset
    validation: TensorDataset
    test: TensorDataset
    bad: Tensor
    batch_size: int = 128
    epochs: int = 10
    groups: Tensor | None = None


def _job(module: Any, inputs: Tensor, given: Tensor, truth: Tensor, rows: int, **options: Any) -> Job:
    """A twentieth as many validation rows as training rows, and the rest for testing."""
    count, bad = len(given), (given != truth[: len(given)]).view(len(given), -1).any(1)
    rest = (
        TensorDataset(inputs[part], truth[part]) for part in (slice(count, count + rows), slice(count + rows, None))
    )
    return Job(module, TensorDataset(inputs[:count], given), *rest, bad, **options)


@cache
def fashion(seed: int) -> tuple[Tensor, Tensor]:
    images, labels = (column[15_000 * (seed % 4) :][:15_000] for column in fashion_images("train"))
    return functional.avg_pool2d(images.view(-1, 1, 28, 28), 2), labels


def _perceptron(width: int = 196, outputs: int = 10) -> nn.Module:
    return nn.Sequential(nn.Flatten(), nn.Linear(width, 256), nn.ReLU(), nn.Linear(256, outputs))


def _classifier() -> Plain:
    return Plain(_perceptron(), functional.cross_entropy, 3e-3)


def systematic_labels(seed: int, _: argparse.Namespace) -> Job:
    """60% of five classes are moved to another."""
    images, labels = fashion(seed)
    moved = (labels[:10_000] < 5) & (torch.rand(10_000) < 0.6)
    return _job(_classifier, images, labels[:10_000] + 5 * moved, labels, 500)


def random_labels(seed: int, _: argparse.Namespace) -> Job:
    images, labels = fashion(seed)
    return _job(_classifier, images, corrupt(labels[:10_000], 0.4, seed)[0], labels, 500)


def clean_labels(seed: int, _: argparse.Namespace) -> Job:
    images, labels = fashion(seed)
    return _job(_classifier, images, labels[:10_000], labels, 500)


def regression(seed: int, _: argparse.Namespace) -> Job:
    """Friedman's first function. In 30% of the rows the target is in another unit."""
    x = torch.rand(13_000, 10)
    truth = 2 * (torch.pi * x[:, 0] * x[:, 1]).sin() + 4 * (x[:, 2] - 0.5) ** 2 + 2 * x[:, 3] + x[:, 4]
    truth = (truth + 0.3 * torch.randn(13_000))[:, None]
    given = truth[:8000] * torch.where(torch.rand(8000, 1) < 0.3, 1.5, 1.0)
    return _job(
        lambda: Plain(_perceptron(10, 1), functional.mse_loss, 1e-2), 4 * x - 2, given, truth, 400, batch_size=64
    )


def segmentation(seed: int, _: argparse.Namespace) -> Job:
    """The outline of a garment under noise. 40% of the masks are shifted by two pixels."""

    def module() -> Plain:
        layers = [nn.Conv2d(1, 8, 3, padding=1), nn.BatchNorm2d(8), nn.ReLU(), nn.Conv2d(8, 8, 3, padding=1), nn.ReLU()]
        return Plain(
            nn.Sequential(*layers, nn.Conv2d(8, 1, 3, padding=1)), functional.binary_cross_entropy_with_logits, 1e-2
        )

    images = fashion(seed)[0][:5200]
    masks = (images > 0.1).float()
    given = torch.where(torch.rand(4000, 1, 1, 1) < 0.4, masks[:4000].roll(2, 3), masks[:4000])
    return _job(module, images + 0.3 * torch.randn_like(images), given, masks, 200, batch_size=64)


def cifar10n_worst(seed: int, paths: argparse.Namespace) -> Job:
    """People's labels, 40% of them wrong, under a frozen ResNet-18 with a new head."""
    task = cifar10n(paths, "worst")
    trusted = TensorDataset(*(column[500 * (seed % 2) :][:500] for column in task.trusted))
    head = lambda: Plain(_perceptron(512), functional.cross_entropy, 1e-3)  # noqa: E731
    return Job(head, TensorDataset(*task.train), trusted, TensorDataset(*task.test), task.wrong)


def sources(seed: int, _: argparse.Namespace) -> Job:
    """Ten sources of unequal size. Three are right, four confuse some classes, and three guess at times."""
    images, labels = fashion(seed)
    groups, given = torch.multinomial(torch.arange(1.0, 11), 10_000, True), labels[:10_000].clone()
    for source in range(3, 7):
        rows = (groups == source) & ((given - source) % 5 < 2)
        given[rows] = (given[rows] + 5) % 10
    given = torch.where(torch.rand(10_000) < 0.3 * (groups - 6), torch.randint(10, (10_000,)), given)
    return _job(_classifier, images, given, labels, 500, groups=groups)._replace(bad=groups >= 3)


JOBS = {
    job.__name__: job
    for job in (systematic_labels, random_labels, regression, segmentation, cifar10n_worst, clean_labels, sources)
}
