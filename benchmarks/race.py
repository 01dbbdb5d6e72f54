"""Label cleaning on full batches: the CPU time until the refit's loss on the trusted set is 0.50."""

import contextlib
import importlib.util
import io
import math
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import lightning as L
import torch
from torch import Tensor
from torch.nn import functional

from benchmarks import peers
from benchmarks.cleaning import Cleaning, paired
from benchmarks.cleaning_data import Task, fashion, refit_linear
from benchmarks.running import Row, silent_trainer

GOAL, BUDGET = 0.5, 8.0
Trail = list[tuple[float, Tensor]]


def arrival(task: Task, trail: Trail) -> float:
    """When the goal was first met, by bisection over the steps, since each look costs a refit."""

    def reached(index: int) -> bool:
        weights = trail[index][1].sigmoid()
        if not weights.isfinite().all():
            return False
        return bool(
            functional.cross_entropy(refit_linear(*task.train, weights)(task.trusted[0]), task.trusted[1]) <= GOAL
        )

    if not trail or not reached(-1):
        return math.inf
    low, high = -1, len(trail) - 1
    while high - low > max(1, high // 25):
        middle = (low + high) // 2
        low, high = (low, middle) if reached(middle) else (middle, high)
    return trail[high][0]


def ours(task: Task) -> Trail:
    """The clock starts before the Trainer is made, so its start-up counts."""
    trail: Trail = []

    class Follow(L.Callback):
        def on_train_batch_end(self, trainer: L.Trainer, module: Any, *_: Any) -> None:
            trail.append((time.process_time() - began, module.x.detach().clone()))
            trainer.should_stop = trail[-1][0] > BUDGET / 2

    began = time.process_time()
    silent_trainer(1000, Follow()).fit(Cleaning(5000, 784), paired(task, 5000, 0))
    return trail


def theirs(steps: peers.Steps, budget: float) -> Trail:
    trail: Trail = []
    began = time.process_time()
    with contextlib.redirect_stdout(io.StringIO()):
        for x in steps:
            if (spent := time.process_time() - began) > budget:
                break
            trail.append((spent, x.detach().clone()))
    return trail


def race(folder: Path) -> Iterator[Row]:
    if not all(map(importlib.util.find_spec, ("betty", "boat_torch", "higher"))):
        yield Row("The race against Betty and BOAT", "not run: see `benchmarks/peers.py` for how to install them")
        return
    task = fashion(folder, 0)
    torch.manual_seed(0)
    silent_trainer(5).fit(Cleaning(5000, 784), paired(task, 5000, 0))  # No one pays for imports and first calls.
    best = math.inf
    for name, method in peers.METHODS.items():
        theirs(method(task, *peers.RATES[0]), 0.0)
        seconds, chosen = math.inf, None
        for rates in peers.RATES:
            if (found := arrival(task, theirs(method(task, *rates), min(BUDGET, seconds, 2 * best)))) < seconds:
                seconds, chosen = found, rates
        slower = f"over {min(BUDGET, 2 * best):.1f} s"
        yield Row(
            name, slower if chosen is None else "{:.2f} s (Adam {}, SGD {} with momentum {})".format(seconds, *chosen)
        )
        best = min(best, seconds)
    seconds = arrival(task, ours(task))
    sooner = min(best, BUDGET) / seconds
    yield Row("The default solver, untuned", f"{seconds:.2f} s, {sooner:.2f}× as soon", "3×", sooner >= 3, "10×")
