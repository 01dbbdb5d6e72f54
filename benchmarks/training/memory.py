"""Peak memory, each figure from a process of its own. It needs Linux's /proc."""

import multiprocessing
import re
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import lightning as L
import torch
import torchvision
from torch.utils.data import DataLoader, TensorDataset

from benchmarks.running import Row, prepare, silent_trainer
from benchmarks.training.step_time import perceptron, ratio_row
from lightning_bilevel import AdaptiveTPHSD, BilevelDataModule, LearnedWeightDecay

STEPS = 14
"""Enough for the default solver to end a round, and so to have made all of its state."""


class Plain(L.LightningModule):
    def __init__(self) -> None:
        super().__init__()
        self.model = torchvision.models.resnet18(num_classes=10)

    def training_step(self, batch: Any) -> torch.Tensor:
        return torch.nn.functional.cross_entropy(self.model(batch[0]), batch[1])

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.parameters())


def _images(size: int) -> TensorDataset:
    return TensorDataset(torch.randn(128, 3, size, size), torch.randint(10, (128,)))


def _plain(size: int) -> tuple[Any, Any]:
    return Plain(), DataLoader(_images(size), 64)


def _bilevel(size: int, product: str) -> tuple[Any, Any]:
    data, solver = _images(size), AdaptiveTPHSD(hessian_product=product)
    per = "layer" if size == 32 else "model"  # Measuring each entry's unit at 224 pixels would take hours.
    return LearnedWeightDecay(Plain().model, per=per, solver=solver), BilevelDataModule(data, data, 64)


def _status(name: str) -> float:
    return int(re.search(rf"{name}:\s+(\d+)", Path("/proc/self/status").read_text())[1]) / 1024


def _measure(build: Callable[..., tuple[Any, Any]], *arguments: Any) -> tuple[float, float]:
    prepare()
    before = _status("VmRSS")
    silent_trainer(STEPS).fit(*build(*arguments))
    return _status("VmHWM"), _status("VmHWM") - before


def peak(build: Callable[..., tuple[Any, Any]], *arguments: Any) -> tuple[float, float]:
    """MiB for the whole process, and above what the imports took."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_measure, build, *arguments).result()


def resnet() -> Iterator[Row]:
    for size in (32, 224):
        plain = peak(_plain, size)
        for product in ("auto", "finite_difference")[: 1 if size == 32 else 2]:
            ours = peak(_bilevel, size, product)
            what = f"Peak memory on ResNet-18, batch 64, {size} pixels, `{product}` products, over Adam's"
            detail = f" ({ours[0]:.0f} MiB against {plain[0]:.0f}; {ours[1] / plain[1]:.2f}× without the imports)"
            yield ratio_row(what, ours[0] / plain[0], 2, "1.3×", detail)


def growth() -> Iterator[Row]:
    small, large = (peak(perceptron, width)[1] for width in (2000, 20_000))
    yield ratio_row("The memory above the imports with 20 million parameters, over 2 million", large / small, 11, "10×")
