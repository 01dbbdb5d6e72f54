"""The paper's LeNet on CIFAR-10, under the protocol of `benchmarks/solvers/weight_decay.py`."""

import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch

from benchmarks.running import Row
from benchmarks.solvers.weight_decay import SGD, STEPS
from benchmarks.tuning.timing import timed_tune
from lightning_bilevel import AdaptiveTPHSD, CIFAR10DataModule, CIFAR10Problem


def lenet(root: Path, per: Any, start: float) -> Iterator[Row]:
    """Each training is a refit, so the kept one's test accuracy is the score."""
    torch.manual_seed(0)
    module = CIFAR10Problem(start, penalty_in_upper=False, per=per, solver=AdaptiveTPHSD(*SGD))
    data = CIFAR10DataModule(root, seed=0)

    @torch.no_grad()
    def accuracy(trained: CIFAR10Problem) -> float:
        right = [trained(images).argmax(1) == labels for images, labels in data.test_dataloader()]
        return torch.cat(right).float().mean().item()

    run = timed_tune(module, data, accuracy, max_steps=STEPS)
    print(run.found.summary(), [round(score, 4) for score in run.scores], sep="\n", file=sys.stderr)
    name, score = f"LeNet, a decay per {per}, from x = {start}", run.scores[run.found.best]
    measured = f"{score:.1%} in {len(run.scores)} trainings, {run.scores[run.kept_after(5)]:.1%} in 5"
    yield Row(name, measured, "66%", score >= 0.66, "67.5% in 5")
    yield Row(f"{name}: the time over the trainings'", f"{run.overhead:.2f}×", "1.3×", run.overhead <= 1.3, "1.1×")
