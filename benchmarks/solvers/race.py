"""Label cleaning on full batches: the CPU time until the refit's loss on the trusted set is 0.50."""

import contextlib
import io
import math
import time
from collections.abc import Callable, Iterator
from itertools import islice
from pathlib import Path
from statistics import median, quantiles
from typing import Any, NamedTuple

import lightning as L
import torch
from torch import Tensor
from torch.nn import functional

from benchmarks.running import Row, silent_trainer
from benchmarks.solvers import peers
from benchmarks.solvers.cleaning import Cleaning, paired
from benchmarks.solvers.cleaning_data import Task, fashion, refit_linear

GOAL, BUDGET = 0.5, 8.0
Trail = list[tuple[float, Tensor]]


class Entrant(NamedTuple):
    method: Callable[..., peers.Steps]
    rates: tuple[float, ...]
    steps: int
    seconds: float

    def run(self, task: Task) -> float:
        return theirs(islice(self.method(peers.cleaning(task), *self.rates), self.steps), math.inf)[-1][0]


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


def tune(task: Task, method: Callable[..., peers.Steps], limit: float) -> Entrant | None:
    """A method at its best setting. Its steps cost the same at any setting, and counting them is free of noise."""
    theirs(method(peers.cleaning(task), *peers.RATES[0]), 0.0)
    best = None
    for rates in peers.RATES:
        steps = method(peers.cleaning(task), *rates)
        trail = theirs(steps, limit) if best is None else theirs(islice(steps, best.steps - 1), math.inf)
        if (step := arrival(task, trail)) is not None:
            best = Entrant(method, rates, step + 1, trail[step][0])
    return best


def race(folder: Path, chosen: str = "") -> Iterator[Row]:
    """Against the methods whose names have `chosen` in them."""
    if not peers.installed():
        yield Row("The race against Betty and BOAT", "not run: `benchmarks/solvers/peers.py` says how to install them")
        return
    task = fashion(folder, 0)
    torch.manual_seed(0)
    silent_trainer(5).fit(Cleaning(5000, 784), paired(task, 5000, 0))  # No one pays for imports and first calls.
    best, entrants = math.inf, []
    for name, method in ((name, method) for name, method in peers.METHODS.items() if chosen in name):
        limit = min(BUDGET, 3 * best)
        if (found := tune(task, method, limit)) is None:
            yield Row(name, f"over {limit:.1f} s")
            continue
        best = min(best, found.seconds)
        entrants.append(found)
        setting = "Adam {}, SGD {} with momentum {}".format(*found.rates)
        yield Row(name, f"{found.seconds:.2f} s and {found.steps} steps ({setting})")
    step = arrival(task, ours(task, 30))
    if step is None or not entrants:
        yield Row("The default solver, untuned", "it or every peer missed the goal")
        return
    # The machine's speed drifts over the minutes of tuning, so the finalists run again in turns.
    finalists = [entrant for entrant in entrants if entrant.seconds < 1.5 * best]
    heats = [(ours(task, step + 1)[-1][0], *(entrant.run(task) for entrant in finalists)) for _ in range(21)]
    own, *others = zip(*heats, strict=True)
    rival, times = min(zip(finalists, others, strict=True), key=lambda pair: median(pair[1]))
    ratios = [mine / peer for mine, peer in zip(own, times, strict=True)]
    low, ratio, high = quantiles(ratios)
    measured = (
        f"{ratio:.2f}× the time (quartiles {low:.2f} and {high:.2f}): {median(own):.2f} s and {step + 1} steps, "
        f"against {median(times):.2f} s and {rival.steps}"
    )
    yield Row("The default solver, untuned, in turns with the fastest peer", measured, "1.5×", ratio <= 1.5, "0.7×")
