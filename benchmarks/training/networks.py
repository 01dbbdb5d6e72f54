"""What `fit` and `tune` cost on ResNet-18 and on a small transformer, over plain training with Adam."""

import logging
import tempfile
import time
from collections.abc import Callable, Iterator
from statistics import median
from typing import Any, NamedTuple

import lightning as L
import torch
import torchvision
from torch import Tensor, nn
from torch.nn.functional import cross_entropy
from torch.utils.data import DataLoader, TensorDataset

from benchmarks.running import Row, silent_trainer
from benchmarks.solvers.everyday.parts import digits
from benchmarks.training import memory
from benchmarks.training.step_time import ratio_row
from lightning_bilevel import AdaptiveTPHSD, BilevelDataModule, LearnedWeightDecay, ReportCallback, tune
from lightning_bilevel.training.side_runs import SILENT

STEPS, TRAININGS = 60, 3


class Picture(nn.Module):
    def __init__(self, size: int) -> None:
        super().__init__()
        self.size = size

    def forward(self, pixels: Tensor) -> Tensor:
        if pixels.ndim > 2:
            return pixels
        return nn.functional.interpolate(2 * pixels.view(-1, 1, 8, 8) - 1, self.size).expand(-1, 3, -1, -1)


class Transformer(nn.Module):
    """Four layers of width 128 over the 16 patches of a digit."""

    def __init__(self) -> None:
        super().__init__()
        self.patches, self.places = nn.Conv2d(1, 128, 2, 2), nn.Parameter(0.1 * torch.randn(16, 128))
        layers = (nn.TransformerEncoderLayer(128, 4, 512, 0.1, "gelu", batch_first=True) for _ in range(4))
        self.layers, self.head = nn.Sequential(*layers), nn.Linear(128, 10)

    def forward(self, pixels: Tensor) -> Tensor:
        return self.head(self.layers(self.patches(pixels.view(-1, 1, 8, 8)).flatten(2).mT + self.places).mean(1))


class Job(NamedTuple):
    """Training from scratch on scikit-learn's digits, or on `noise`. A `size` of zero means the transformer."""

    size: int
    batch_size: int
    accelerator: str = "cpu"
    steps: int = STEPS
    noise: bool = False

    def __str__(self) -> str:
        name = f"ResNet-18 at {self.size} pixels" if self.size else "A small transformer"
        return f"{name}, batch {self.batch_size}, on {'noise' if self.noise else 'digits'}"

    def model(self) -> nn.Module:
        torch.manual_seed(0)
        return (
            nn.Sequential(Picture(self.size), torchvision.models.resnet18(num_classes=10))
            if self.size
            else Transformer()
        )

    def splits(self) -> list[TensorDataset]:
        if self.noise:
            generator = torch.Generator().manual_seed(0)
            images = torch.randn(128, 3, self.size, self.size, generator=generator)
            return [TensorDataset(images, torch.randint(10, (128,), generator=generator))] * 2
        return [TensorDataset(*rows) for rows in digits(0, 1024, 256, 0.2)[:2]]

    def learner(self, **options: Any) -> tuple[LearnedWeightDecay, BilevelDataModule]:
        train, validation = self.splits()
        module = LearnedWeightDecay(self.model(), per="layer", **options)
        return module, BilevelDataModule(validation, train, self.batch_size)


class Plain(L.LightningModule):
    def __init__(self, model: nn.Module) -> None:
        super().__init__()
        self.model = model

    def training_step(self, batch: Any) -> Tensor:
        return cross_entropy(self.model(batch[0]), batch[1])

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.parameters())


def plain(job: Job) -> None:
    loader = DataLoader(job.splits()[0], job.batch_size, shuffle=True)
    silent_trainer(job.steps, accelerator=job.accelerator).fit(Plain(job.model()), loader)


def fit(job: Job) -> None:
    module, data = job.learner()
    silent_trainer(job.steps, accelerator=job.accelerator).fit(module, data)
    if job.steps >= STEPS and any("too short" in note for note in module.solver.advice(module.solver_state)):
        logging.warning("%s: x had to wait throughout, so the run has no hypergradient.", job)


def fit_and_report(job: Job) -> None:
    options = {"accelerator": job.accelerator, "devices": 1, "limit_val_batches": 0, **SILENT}
    L.Trainer(max_steps=job.steps, callbacks=[ReportCallback()], **options).fit(*job.learner())


def tuning(job: Job) -> None:
    module, data = job.learner(solver=AdaptiveTPHSD(torch.optim.Adam))
    with tempfile.TemporaryDirectory() as folder:
        options = {"accelerator": job.accelerator, "devices": 1, "default_root_dir": folder}
        found = tune(module, data, max_steps=job.steps, trainings=TRAININGS, enable_progress_bar=False, **options)
    if len(found.trainings) < TRAININGS:
        logging.warning("`tune` stopped after %d trainings, so its ratio is too low.", len(found.trainings))


def seconds(work: Callable[[Job], None], job: Job) -> float:
    """Of the CPU, or on a GPU of the clock. Each of these ends with the module back on the host."""
    clock = time.process_time if job.accelerator == "cpu" else time.perf_counter
    began = clock()
    work(job)
    return clock() - began


def times(job: Job, turns: int = 3) -> Iterator[Row]:
    """Medians of runs in turns with plain training. `tune` runs once."""
    fit(job._replace(steps=2))  # No one pays for imports and first calls.
    heats = [[seconds(work, job) for work in (plain, fit, plain, fit_and_report)] for _ in range(turns)]
    base = median(spent for heat in heats for spent in heat[::2])
    alone, reported = (median(heat[index] for heat in heats) for index in (1, 3))
    yield ratio_row(f"{job}: `fit`", alone / base, 4, "2×", f" ({alone:.1f} s against {base:.1f})")
    yield Row(f"{job}: `fit` with the closing report", f"{reported / base:.2f}×")
    yield Row(
        f"{job}: `tune`, for each of its {TRAININGS} trainings", f"{seconds(tuning, job) / base / TRAININGS:.2f}×"
    )


def memories(job: Job) -> Iterator[Row]:
    base, alone, reported = (memory.peak(work, job) for work in (plain, fit, fit_and_report))
    yield ratio_row(f"{job}: peak memory", alone / base, 3, "2×", f" ({alone:.0f} MiB against {base:.0f})")
    yield Row(f"{job}: peak memory with the closing report", f"{reported / base:.2f}×")
