"""Label cleaning on full batches: the CPU time until the refit's loss on the trusted set is 0.50."""

import contextlib
import importlib.util
import io
import math
import time
from collections.abc import Iterator
from functools import partial
from itertools import islice
from pathlib import Path
from statistics import median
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


def arrival(task: Task, trail: Trail) -> int | None:
    """The step at which the goal was met, by bisection, since each look costs a refit."""

    def reached(index: int) -> bool:
        weights = trail[index][1].sigmoid()
        if not weights.isfinite().all():
            return False
        return bool(
            functional.cross_entropy(refit_linear(*task.train, weights)(task.trusted[0]), task.trusted[1]) <= GOAL
        )

    if not trail or not reached(-1):
        return None
    low, high = -1, len(trail) - 1
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (low, middle) if reached(middle) else (middle, high)
    return high


def ours(task: Task, steps: int) -> Trail:
    """The first steps of a run of 1,000. The clock starts before the Trainer is made, so its start-up counts."""
    trail: Trail = []

    class Follow(L.Callback):
        def on_train_batch_end(self, trainer: L.Trainer, module: Any, *_: Any) -> None:
            trail.append((time.process_time() - began, module.x.detach().clone()))
            trainer.should_stop = len(trail) >= steps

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
    best, rival, rival_steps = math.inf, None, 0
    for name, method in peers.METHODS.items():
        theirs(method(task, *peers.RATES[0]), 0.0)
        seconds, chosen, limit = math.inf, None, min(BUDGET, 3 * best)
        for rates in peers.RATES:
            trail = theirs(method(task, *rates), min(seconds, limit))
            if (step := arrival(task, trail)) is not None:
                seconds, chosen = trail[step][0], rates
                if seconds < best:
                    best, rival, rival_steps = seconds, partial(method, task, *rates), step + 1
        found = "{:.2f} s (Adam {}, SGD {} with momentum {})"
        yield Row(name, f"over {limit:.1f} s" if chosen is None else found.format(seconds, *chosen))
    step = arrival(task, ours(task, 200))
    if step is None or rival is None:
        yield Row("The default solver, untuned", "it or every peer missed the goal", "3×", False, "10×")
        return
    # The machine's speed drifts over the minutes of tuning, so the two finalists run again in turns.
    heats = [(ours(task, step + 1)[-1][0], theirs(islice(rival(), rival_steps), math.inf)[-1][0]) for _ in range(15)]
    sooner = median(peer / own for own, peer in heats)
    own, peer = map(median, zip(*heats, strict=True))
    measured = f"{sooner:.2f}× as soon: {own:.2f} s and {step + 1} steps, against {peer:.2f} s and {rival_steps}"
    yield Row("The default solver, untuned, in turns with the fastest peer", measured, "3×", sooner >= 3, "10×")
