"""A default `fit` of a network with one learned decay: its test loss over that of Adam at the best of five rates."""

import argparse
import json
from collections.abc import Callable, Iterator
from pathlib import Path
from statistics import geometric_mean, mean

import torch

from benchmarks.running import Row, print_table
from benchmarks.solvers.networks import development, unseen
from benchmarks.solvers.networks.parts import Task
from benchmarks.solvers.networks.scoring import Score, adam, fitted
from lightning_bilevel import LowerOnly

GROUPS = {"The networks of the design": development.NETWORKS, "Unseen networks": unseen.NETWORKS}


def best_adam(task: Task, seed: int, kept: Path | None) -> tuple[float, Score]:
    """The rate is chosen on the test split, which favours Adam."""
    if kept and kept.exists():
        rate, score = json.loads(kept.read_text())
        return rate, Score(*score)
    best = min(((rate, adam(task, seed, rate)) for rate in task.rates), key=lambda found: found[1].loss)
    if kept:
        kept.parent.mkdir(parents=True, exist_ok=True)
        kept.write_text(json.dumps(best))
    return best


def measure(make: Callable[[Path], Task], arguments: argparse.Namespace) -> tuple[float, bool, Row]:
    """The geometric mean over the seeds, and whether the network is pretrained."""
    runs = []
    for seed in arguments.seeds:
        torch.manual_seed(seed)
        task = make(arguments.cifar10)
        rate, reference = best_adam(task, seed, arguments.keep and arguments.keep / f"{make.__name__}-{seed}.json")
        torch.manual_seed(seed)
        ours = fitted(task, seed)
        runs.append((ours.loss / reference.loss, ours.seconds / reference.seconds, rate))
    ratios, times, rates = zip(*runs, strict=True)
    each, rates = (", ".join(f"{value:{form}}" for value in values) for values, form in ((ratios, ".2f"), (rates, "g")))
    measured = f"{geometric_mean(ratios):.2f}× ({each}), in {mean(times):.1f}× the time of one Adam; its best: {rates}"
    return geometric_mean(ratios), task.pretrained, Row(f"`{make.__name__}`", measured)


def raw_pixels(arguments: argparse.Namespace) -> Row:
    accuracies = []
    for seed in arguments.seeds:
        torch.manual_seed(seed)
        task = development.raw_pixels(arguments.cifar10)
        accuracies.append([fitted(task, seed, solver=solver).accuracy for solver in (None, LowerOnly())])
    learned, alone = map(mean, zip(*accuracies, strict=True))
    measured = f"{learned:.1%}, where x left alone has {alone:.1%}"
    return Row("One decay on raw pixels: accuracy", measured, "no worse, to half a point", learned >= alone - 0.005)


def rows(arguments: argparse.Namespace) -> Iterator[Row]:
    for group, makers in GROUPS.items():
        ratios, pretrained = [], []
        for make in (make for make in makers if make.__name__ in arguments.only):
            ratio, is_pretrained, row = measure(make, arguments)
            ratios.append(ratio)
            pretrained += [ratio] * is_pretrained
            yield row
        for what, values, summary, required, target in (
            ("the geometric mean", ratios, geometric_mean, 1.15, "1.05×"),
            ("the worst", ratios, max, 1.6, "1.2×"),
            ("the worst pretrained one", pretrained, max, 1.25, "1.05×"),
        ):
            if values:
                figure = summary(values)
                yield Row(f"{group}: {what}", f"{figure:.2f}×", f"{required}×", figure <= required, target)
    if "raw_pixels" in arguments.only:
        yield raw_pixels(arguments)


if __name__ == "__main__":
    names = [make.__name__ for makers in GROUPS.values() for make in makers]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=names, default=names)
    parser.add_argument("--seeds", nargs="+", type=int, default=[3, 4, 5], help="the design used 0, 1 and 2")
    parser.add_argument("--cifar10", type=Path, default=Path("data"), help="the root of CIFAR10DataModule")
    parser.add_argument("--keep", type=Path, help="a folder that keeps Adam's scores between runs")
    print_table(rows(parser.parse_args()))
