"""Learned weight decay on CIFAR-10, against a grid search."""

import argparse
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import torch

from benchmarks.running import Row, percents, print_table, silent_trainer
from lightning_bilevel import AdaptiveTPHSD, CIFAR10DataModule, CIFAR10Problem, LowerOnly, refit

STEPS = 6260
SGD = (
    partial(torch.optim.SGD, lr=0.05, momentum=0.9),
    partial(torch.optim.lr_scheduler.CosineAnnealingLR, T_max=STEPS),
)


def run(root: Path, seed: int, with_refit: bool, **options: Any) -> tuple[CIFAR10Problem, list[float]]:
    """The module, its test accuracy and, if asked for, that of its refit."""
    torch.manual_seed(seed)
    module, data = CIFAR10Problem(penalty_in_upper=False, **options), CIFAR10DataModule(root, seed=seed)
    silent_trainer(STEPS).fit(module, data)
    networks = [module, refit(module, data)] if with_refit else [module]
    return module, [silent_trainer(0).test(network, data, verbose=False)[0]["test/accuracy"] for network in networks]


def for_each_weight(root: Path) -> Iterator[Row]:
    """The protocol of `configs/cifar10_adaptive.yaml`."""
    own, refitted = zip(*(run(root, seed, True, solver=AdaptiveTPHSD(*SGD))[1] for seed in (0, 1)), strict=True)
    yield Row(
        "CIFAR-10, a decay for each weight, from x = 0.03", percents([*own]), "64.5%", sum(own) / 2 >= 0.645, "67%"
    )
    yield Row("The refit of that x", percents([*refitted]), target="66%")


def grid(root: Path) -> Iterator[Row]:
    for x in (0.005, 0.03, 0.06, 0.1, 0.2):
        solver = LowerOnly(*SGD, measure_upper=False)
        yield Row(f"Fixed at x = {x}", percents(run(root, 0, False, initial_x=x, per="model", solver=solver)[1]))


def shared(root: Path) -> Iterator[Row]:
    for x in (0.2, 0.005):
        module, scores = run(root, 0, False, initial_x=x, per="model", solver=AdaptiveTPHSD(*SGD))
        yield Row(
            f"One decay, from x = {x}", f"{percents(scores)}, ending at x = {module.decays()['model'].sqrt():.3f}"
        )


def no_argument(root: Path) -> Iterator[Row]:
    yield Row("A decay for each weight, from x = 0.03, no argument", percents(run(root, 0, False)[1]), target="67%")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (for_each_weight, grid, shared, no_argument)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cifar10", type=Path, default=Path("data"), help="the root of CIFAR10DataModule")
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    arguments = parser.parse_args()
    print_table(row for name in arguments.only for row in parts[name](arguments.cifar10))
