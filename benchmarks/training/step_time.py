"""The time of a step, as a ratio to a reference that runs in turn with it."""

import contextlib
import copy
import io
import tempfile
import time
from collections.abc import Callable, Iterator
from statistics import median
from typing import Any

import lightning as L
import torch
from lightning.pytorch.callbacks import TQDMProgressBar
from torch import nn
from torch.utils.data import TensorDataset

from benchmarks.running import Row, silent_trainer
from lightning_bilevel import (
    TPHSD,
    BilevelDataModule,
    CIFAR10Problem,
    LearnedWeightDecay,
    NoisyLabelDataModule,
    ReportCallback,
    SampleReweighting,
    SineProblem,
)
from lightning_bilevel.data.images import NormalisedImages
from lightning_bilevel.training.side_runs import LossesOnly


class Stopwatch(L.Callback):
    """Times each whole turn of the Trainer's loop, and `reference` between the turns."""

    def __init__(self, reference: Callable[[], Any] = lambda: None) -> None:
        self.reference, self.steps, self.references, self.last = reference, [], [], time.perf_counter()

    def on_train_batch_end(self, *_: Any) -> None:
        now = time.perf_counter()
        self.steps.append(now - self.last)
        self.reference()
        self.last = time.perf_counter()
        self.references.append(self.last - now)

    def step(self) -> float:
        """The mean after the first fifth, so that occasional work counts and start-up does not."""
        kept = self.steps[len(self.steps) // 5 :]
        return sum(kept) / len(kept)

    def ratio(self) -> float:
        return median(step / reference for step, reference in zip(self.steps[10:], self.references[10:], strict=True))


def ratio_row(what: str, ratio: float, required: float, target: str, detail: str = "") -> Row:
    return Row(what, f"{ratio:.2f}×{detail}", f"{required}×", ratio <= required, target)


def lenet() -> Iterator[Row]:
    images = TensorDataset(torch.randn(128, 3, 32, 32), torch.randint(10, (128,)))
    for what, lower_gradients, phase, solver in (
        (
            "A TMG step by finite difference",
            2,
            1,
            TPHSD(1e-4, 1e-6, tolerance=1e-9, hessian_product="finite_difference"),
        ),
        ("A TPHSD step in FRG", 1, 2, TPHSD(1e-4, 1e-6, tolerance=1e-9, restore_when_infeasible=True)),
    ):
        module = CIFAR10Problem(solver=solver)
        bare = copy.deepcopy(module).eval()

        def gradients(bare: CIFAR10Problem = bare, count: int = lower_gradients) -> None:
            for loss in (bare.upper_loss, *[bare.lower_loss] * count):
                torch.autograd.grad(loss(images.tensors), list(bare.parameters()))

        watch = Stopwatch(gradients)
        silent_trainer(150, watch).fit(module, BilevelDataModule(images, images, steps_per_epoch=313))
        assert module.solver_state.phase == phase
        yield ratio_row(
            f"{what}, over {lower_gradients + 1} bare gradients (LeNet, batch 128)", watch.ratio(), 1.1, "1.0×"
        )


class EmptyStep(L.LightningModule):
    def __init__(self) -> None:
        super().__init__()
        self.automatic_optimization, self.weight = False, nn.Parameter(torch.zeros(1))

    def train_dataloader(self) -> range:
        return range(100)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.SGD(self.parameters())

    def training_step(self, batch: Any) -> None:
        self.optimizers().step()


def _bare_tmg(steps: int) -> float:
    """The seconds of one TMG step by finite difference, with nothing around it."""
    module = SineProblem(seed=0)
    x, y = z = [module.x, module.y]
    momentum, began = [torch.zeros_like(part) for part in z], time.perf_counter()
    for k in range(steps):
        momentum = [
            m.lerp(d, 0.1) for m, d in zip(momentum, torch.autograd.grad(module.upper_loss(None), z), strict=True)
        ]
        here = torch.autograd.grad(module.lower_loss(None), z)
        start, v = y.detach().clone(), here[1]
        t = 1e-4 * (1 + start.norm()) / v.norm()
        y.data.add_(t * v)
        u_x, u_y = ((a - b) / t for a, b in zip(torch.autograd.grad(module.lower_loss(None), z), here, strict=True))
        if torch.hypot(u_x, u_y.norm()) < 1e-9 * v.norm():
            raise AssertionError("left TMG")
        eta, theta = 0.01 * (k + 1) ** -0.6, 0.05 * (k + 1) ** -0.35
        x.data.sub_(eta * momentum[0] + theta * u_x)
        y.data.copy_(start - eta * momentum[1] - theta * u_y)
    return (time.perf_counter() - began) / steps


def sine() -> Iterator[Row]:
    def under_trainer(module: L.LightningModule) -> float:
        watch, sink = Stopwatch(), io.StringIO()
        with (
            tempfile.TemporaryDirectory() as folder,
            contextlib.redirect_stdout(sink),
            contextlib.redirect_stderr(sink),
        ):
            quiet = [ReportCallback(enabled=False)] if isinstance(module, SineProblem) else []
            callbacks = [watch, TQDMProgressBar(), *quiet]
            options = {"limit_val_batches": 0, "enable_checkpointing": False, "accelerator": "cpu"}
            L.Trainer(max_steps=250, default_root_dir=folder, callbacks=callbacks, **options).fit(module)
        return watch.step()

    solver = TPHSD(tolerance=1e-9, hessian_product="finite_difference")
    rounds = [  # Many short ones, so that a change of the machine's speed seldom falls inside one.
        (under_trainer(SineProblem(seed=0, solver=solver)), _bare_tmg(250), under_trainer(EmptyStep()))
        for _ in range(31)
    ]
    ratio = median(ours / (bare + empty) for ours, bare, empty in rounds)
    detail = " ({:.2f} ms against {:.2f} + {:.2f})".format(
        *(1000 * median(column) for column in zip(*rounds, strict=True))
    )
    yield ratio_row(
        "A sine step with default logging, over a bare loop plus an empty Trainer step", ratio, 1.5, "1.1×", detail
    )


def perceptron(width: int) -> tuple[LearnedWeightDecay, BilevelDataModule]:
    """About 1,010 · `width` parameters."""
    data = TensorDataset(torch.randn(512, 1000), torch.randint(10, (512,)))
    model = nn.Sequential(nn.Linear(1000, width), nn.GELU(), nn.Linear(width, 10))
    return LearnedWeightDecay(model, per="layer"), BilevelDataModule(data, data, 64, steps_per_epoch=100)


def _step_time(module: Any, data: Any, steps: int) -> float:
    watch = Stopwatch()
    with tempfile.TemporaryDirectory() as folder:
        silent_trainer(steps, watch, LossesOnly(), default_root_dir=folder).fit(module, data)
    return watch.step()


def parameters() -> Iterator[Row]:
    small, large = (_step_time(*perceptron(width), 60) for width in (500, 5000))
    yield ratio_row("The time of a step with 5 million parameters, over half a million", large / small, 11, "10×")


def samples() -> Iterator[Row]:
    def step_time(count: int) -> float:
        def images(n: int) -> NormalisedImages:
            pixels = torch.randint(256, (n, 3, 16, 16), dtype=torch.uint8)
            return NormalisedImages(pixels, torch.randint(10, (n,)), mean=[0.5] * 3, std=[0.25] * 3)

        layers = [nn.Conv2d(3, 16, 3), nn.GELU(), nn.AvgPool2d(2), nn.Conv2d(16, 32, 3), nn.GELU(), nn.Flatten()]
        module = SampleReweighting(nn.Sequential(*layers, nn.Linear(800, 10)), report_accuracies=False)
        return _step_time(module, NoisyLabelDataModule(images(count), images(1000)), 200)

    few, many = step_time(10_000), step_time(1_000_000)
    what = "A `SampleReweighting` step with a million samples, over ten thousand (two convolutions, 16 × 16 pixels)"
    yield ratio_row(what, many / few, 1.5, "", f" ({1000 * many:.0f} ms against {1000 * few:.0f})")


def loading() -> Iterator[Row]:
    pixels = torch.randint(256, (50_000, 3, 32, 32), dtype=torch.uint8)
    images = NormalisedImages(pixels, torch.randint(10, (50_000,)), mean=[0.5] * 3, std=[0.25] * 3)
    pairs = iter(BilevelDataModule(images, images).train_dataloader())
    watch = Stopwatch(lambda: next(pairs))
    module = CIFAR10Problem(solver=TPHSD(1e-4, 1e-6, tolerance=1e-9, restore_when_infeasible=True))
    silent_trainer(100, watch).fit(module, BilevelDataModule(images, images, seed=1))
    share = 1 / watch.ratio()
    yield Row("Loading CIFAR-10 batches, as a share of an FRG step", f"{share:.1%}", "5%", share < 0.05)
