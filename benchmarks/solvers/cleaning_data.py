"""The two label-cleaning tasks, and the refit that scores a set of weights on them."""

import argparse
import gzip
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from benchmarks.running import minimise
from lightning_bilevel import CIFAR10DataModule

DECAY = 5e-4
"""g holds DECAY · ‖y‖²."""
_DEBIAN = Path("/usr/share/datasets/fashion-mnist")


class Task(NamedTuple):
    """Each set is (features, labels). `wrong` marks the training labels that were moved."""

    train: tuple[Tensor, Tensor]
    trusted: tuple[Tensor, Tensor]
    test: tuple[Tensor, Tensor]
    wrong: Tensor


def add_paths(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--cifar10", type=Path, default=Path("data"), help="the root of CIFAR10DataModule")
    parser.add_argument("--cache", type=Path, default=Path("data"), help="where to keep the ResNet-18 features")
    parser.add_argument(
        "--fashion-mnist",
        type=Path,
        default=_DEBIAN,
        help="the folder of the four gzipped IDX files; the default is that of Debian's dataset-fashion-mnist",
    )


def corrupt(labels: Tensor, share: float, seed: int) -> tuple[Tensor, Tensor]:
    """Move a share of the labels to another of ten classes, and say which."""
    generator = torch.Generator().manual_seed(seed)
    wrong = torch.randperm(len(labels), generator=generator) < round(share * len(labels))
    return (labels + wrong * torch.randint(1, 10, labels.shape, generator=generator)) % 10, wrong


def fashion_images(split: str, folder: Path = _DEBIAN) -> tuple[Tensor, Tensor]:
    """Rows of pixels from 0 to 1, and labels. `split` is "train" or "t10k"."""

    def read(name: str, header: int) -> Tensor:
        return torch.tensor(np.frombuffer(gzip.decompress((folder / f"{name}-ubyte.gz").read_bytes())[header:], "u1"))

    if not (folder / "train-images-idx3-ubyte.gz").is_file():
        raise SystemExit(f"There is no Fashion-MNIST in {folder}. Point --fashion-mnist at its four gzipped IDX files.")
    return read(f"{split}-images-idx3", 16).view(-1, 784) / 255, read(f"{split}-labels-idx1", 8).long()


def fashion(folder: Path, seed: int) -> Task:
    """5,000 training images with half of the labels wrong, the next 5,000 trusted, and the official test set."""
    (images, labels), (test_images, test_labels) = (fashion_images(split, folder) for split in ("train", "t10k"))
    mean = images[:5000].mean(0)
    noisy, wrong = corrupt(labels[:5000], 0.5, seed)
    trusted = images[5000:10_000] - mean, labels[5000:10_000]
    return Task((images[:5000] - mean, noisy), trusted, (test_images - mean, test_labels), wrong)


def cifar_features(root: Path, cache: Path, seed: int) -> Task:
    """10,000 images with 40% of the labels wrong, 1,000 trusted and 3,000 for testing, through a frozen ResNet-18.

    The seed deals the same 14,000 training images into the three sets.
    """
    if not cache.exists():
        cache.parent.mkdir(parents=True, exist_ok=True)
        torch.save(_extract(root), cache)
    features, labels = torch.load(cache)
    train, trusted, test = torch.randperm(14_000, generator=torch.Generator().manual_seed(1000 + seed)).split(
        [10_000, 1000, 3000]
    )
    features = (features - features[train].mean(0)) / features[train].std(0).clamp_min(1e-6)
    noisy, wrong = corrupt(labels[train], 0.4, seed)
    return Task((features[train], noisy), (features[trusted], labels[trusted]), (features[test], labels[test]), wrong)


def _extract(root: Path) -> tuple[Tensor, Tensor]:
    data = CIFAR10DataModule(root)
    data.prepare_data()
    data.setup()
    return resnet_features(data.lower.images[:14_000]), data.lower.columns[0][:14_000]


def resnet_features(pixels: Tensor) -> Tensor:
    import timm

    network = timm.create_model("hf-hub:timm/resnet18.a1_in1k", pretrained=True, num_classes=0).eval()
    mean, std = (torch.tensor(network.pretrained_cfg[key]).view(3, 1, 1) for key in ("mean", "std"))
    with torch.no_grad():
        batches = (functional.interpolate(batch / 255, 96, mode="bilinear") for batch in pixels.split(100))
        return torch.cat([network((batch - mean) / std) for batch in batches])


def refit_linear(features: Tensor, labels: Tensor, weights: Tensor) -> torch.nn.Linear:
    """Minimise g from zero by L-BFGS, which shares no code with the library."""
    model = zero_linear(features.shape[1], int(labels.max()) + 1)

    def loss() -> Tensor:
        error = (weights * functional.cross_entropy(model(features), labels, reduction="none")).mean()
        return error + DECAY * sum(parameter.square().sum() for parameter in model.parameters())

    minimise(loss, model.parameters(), max_iter=300, history_size=20)
    return model.requires_grad_(False)


def zero_linear(inputs: int, classes: int = 10) -> torch.nn.Linear:
    model = torch.nn.Linear(inputs, classes)
    for parameter in model.parameters():
        torch.nn.init.zeros_(parameter)
    return model


def refit_accuracy(task: Task, weights: Tensor) -> float:
    return accuracy(refit_linear(*task.train, weights), task)


def accuracy(model: torch.nn.Module, task: Task) -> float:
    return float((model(task.test[0]).argmax(1) == task.test[1]).float().mean())


def f1(flagged: Tensor, wrong: Tensor) -> float:
    return float(2 * (flagged & wrong).sum() / (flagged.sum() + wrong.sum()))
