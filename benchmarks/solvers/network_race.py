"""A weight decay for a network on minibatches: the CPU time until a refit is within 2% of a grid's best.

A step of the right length hits any interval once. So beside the first time there is the one from which on x stays.
"""

import argparse
import math
import time
from collections.abc import Iterator
from functools import cache, partial
from itertools import product
from pathlib import Path
from statistics import median
from typing import Any, NamedTuple

import lightning as L
import numpy as np
import torch
from torch import nn
from torch.nn.functional import cross_entropy
from torch.utils.data import TensorDataset

from benchmarks.running import Row, print_table, silent_trainer
from benchmarks.solvers import cleaning_data, peers, race
from benchmarks.solvers.everyday.parts import Rows, Variant, cut, perceptron
from lightning_bilevel import BilevelDataModule, LearnedWeightDecay

STEPS, BATCH, WITHIN = 1000, 128, 1.02
GRID = np.log(10) * np.array([-6, -5, -4, *np.arange(-3, -0.9, 0.125), -0.5, 0])
METHODS = [name for name in peers.METHODS if not any(count in name for count in ("(15)", "(20)"))]
RATES = [(x_rate, *sgd) for x_rate in (0.01, 0.03, 0.1, 0.3, 1.0) for sgd in ((0.05, 0.9), (0.3, 0.0))]
"""Adam's rate for x, and SGD's rate and momentum for y."""
FINALISTS, TUNING_SEEDS, RACE_SEEDS = 3, range(3), range(3, 10)
Setting = tuple[str, tuple[float, ...]]


class Result(NamedTuple):
    first: float
    """The seconds until the goal is met, or infinity."""
    lasting: float
    """The same, if it must then hold to the end of the run."""
    last: float
    """The loss of a refit under the last x, over the grid's best."""


def network(seed: int) -> nn.Module:
    return perceptron(Variant(seed), 784, 100, 10)


def batches(rows: Rows, seed: int) -> Iterator[Rows]:
    generator = torch.Generator().manual_seed(seed)
    while True:
        for chosen in torch.randperm(len(rows[0]), generator=generator).split(BATCH)[:-1]:
            yield rows[0][chosen], rows[1][chosen]


class Job:
    """Fashion-MNIST: 2,000 training images with a fifth of the labels wrong, 2,000 for validation, 10,000 for tests."""

    def __init__(self, folder: Path) -> None:
        images, labels = cleaning_data.fashion_images("train", folder)
        train, self.validation, self.test = cut([images[:14_000] - images[:2000].mean(0), labels[:14_000]], 2000, 2000)
        self.train = train[0], cleaning_data.corrupt(train[1], 0.2, 0)[0]
        losses = np.array([[self._refit(math.exp(x), seed) for seed in range(3)] for x in GRID]).mean(1)
        self.curves = dict(zip(("validation", "test"), (losses / losses[losses[:, 0].argmin()]).T, strict=True))

    def _refit(self, decay: float, seed: int) -> list[float]:
        """By plain torch, so that no entrant's own training is the judge."""
        net = network(seed)
        sgd = torch.optim.SGD(net.parameters(), 0.05, 0.9, weight_decay=decay)
        schedule = torch.optim.lr_scheduler.CosineAnnealingLR(sgd, STEPS)
        for _, (images, labels) in zip(range(STEPS), batches(self.train, seed), strict=False):
            sgd.zero_grad()
            cross_entropy(net(images), labels).backward()
            sgd.step(), schedule.step()
        return [cross_entropy(net(images), labels).item() for images, labels in (self.validation, self.test)]

    def judge(self, trail: race.Trail, split: str) -> Result:
        ratios = np.nan_to_num(np.interp([float(x) for _, x in trail], GRID, self.curves[split]), nan=math.inf)
        times, inside = [*(seconds for seconds, _ in trail), math.inf], ratios <= WITHIN
        first, left = min(np.flatnonzero(inside), default=-1), max(np.flatnonzero(~inside), default=-1)
        return Result(times[first], times[left + 1], ratios[-1])

    def ours(self, start: float, seed: int) -> race.Trail:
        trail: race.Trail = []

        class Follow(L.Callback):
            def on_train_batch_end(self, trainer: L.Trainer, module: Any, *_: Any) -> None:
                trail.append((time.process_time() - began, module.x[0].detach().clone()))

        began, module = time.process_time(), LearnedWeightDecay(network(seed), initial_decay=start)
        data = BilevelDataModule(TensorDataset(*self.validation), TensorDataset(*self.train), BATCH, seed)
        silent_trainer(STEPS, Follow()).fit(module, data)
        return trail

    def theirs(self, method: str, rates: tuple[float, ...], start: float, budget: float, seed: int) -> race.Trail:
        streams = batches(self.validation, seed), batches(self.train, seed + 100)
        return race.theirs(
            peers.METHODS[method](peers.Parts(peers.Decay(start), network(seed), *streams), *rates), budget
        )


def summary(results: list[Result]) -> Result:
    return Result(*map(median, zip(*results, strict=True)))


def tuned(job: Job, library: str, start: float, budget: float) -> list[Setting]:
    """The best for each of the two times. Every setting runs on one seed, and the best few on two more."""

    @cache
    def result(setting: Setting, seed: int) -> Result:
        return job.judge(job.theirs(*setting, start, budget, seed), "validation")

    def score(goal: str, seeds: range, setting: Setting) -> tuple[float, float]:
        found = summary([result(setting, seed) for seed in seeds])
        return getattr(found, goal), found.last

    best = []
    for goal in ("first", "lasting"):
        settings = product((name for name in METHODS if name.startswith(library)), RATES)
        finalists = sorted(settings, key=partial(score, goal, TUNING_SEEDS[:1]))[:FINALISTS]
        best.append(min(finalists, key=partial(score, goal, TUNING_SEEDS)))
    return best


def cell(results: list[Result]) -> str:
    times = [
        f"{goal} {median(column):.2f} s ({sum(map(math.isfinite, column))} of {len(column)} runs)"
        for goal, column in zip(Result._fields[:2], zip(*results, strict=True), strict=False)
    ]
    return f"{', '.join(times)}, at the end {summary(results).last:.3f}× the grid's best"


def rows(folder: Path, starts: list[float]) -> Iterator[Row]:
    if not peers.installed():
        yield Row("The race against Betty and BOAT", "not run: `benchmarks/solvers/peers.py` says how to install them")
        return
    job = Job(folder)
    good = np.exp(GRID[job.curves["test"] <= WITHIN])
    yield Row("The grid's decays within 2%", f"{good.min():.2g} to {good.max():.2g}")
    for start in starts:
        budget = min(job.ours(start, 0)[-1][0] for _ in range(2))  # The first pays for imports and first calls.
        entrants = {"The default solver": partial(job.ours, start)}
        for library in ("BOAT", "Betty"):
            for method, rates in tuned(job, library, start, budget):
                name = "{}: Adam {}, SGD {} with momentum {}".format(method, *rates)
                entrants[name] = partial(job.theirs, method, rates, start, budget)
        heats = [[job.judge(run(seed), "test") for run in entrants.values()] for seed in RACE_SEEDS]
        for name, results in zip(entrants, zip(*heats, strict=True), strict=True):
            yield Row(f"From {start:g}, for {budget:.1f} s. {name}", cell(list(results)))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", type=float, default=[1e-5, 0.1], help="the decays to start from")
    cleaning_data.add_paths(parser)
    arguments = parser.parse_args()
    print_table(rows(arguments.fashion_mnist, arguments.only))
