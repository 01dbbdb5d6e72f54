"""The default solver on everyday jobs: the mean and the worst run of each."""

import argparse
import json
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from statistics import mean

from benchmarks.running import Row, print_table
from benchmarks.solvers.everyday import classic
from benchmarks.solvers.everyday.parts import Job, Variant
from benchmarks.solvers.everyday.scoring import JOBS, Result, cost, results


def rows(make: Callable[[Variant], Job], runs: list[Result], variants: list[Variant]) -> Iterator[Row]:
    name = f"`{make.__name__}`"

    def row(what: str, figure: Callable[[Result], float], form: str, limit: float, target: str = "") -> Row:
        worst = max(runs, key=figure)
        measured = f"mean {mean(map(figure, runs)):{form}}, worst {figure(worst):{form}} ({worst.name})"
        return Row(f"{name}: {what}", measured, f"{limit:{form}}", figure(worst) <= limit, target)

    losses = (f"{mean(getattr(run, kind).loss for run in runs):.3g}" for kind in ("start", "refit", "reference"))
    yield Row(
        f"{name}: mean test loss of {len(runs)} runs", "{} at the start, {} refitted, reference {}".format(*losses)
    )
    if make is classic.meta_weight_net:  # Its weights are a schedule that fits one run.
        yield row("error of the network beside x", lambda run: 1 - run.beside.accuracy, ".1%", 0.1)
    else:
        yield row("the refit's loss over the start's", lambda run: run.harm, ".2f", 1.1, "1.00")
    yield row("the loss beside x, above the midpoint", lambda run: run.shortfall, ".3f", 0.05)
    if make in (classic.distillation_linear, classic.distillation_perceptron):
        yield Row(f"{name}: the refit's mean accuracy", f"{mean(run.refit.accuracy for run in runs):.1%}", target="92%")
        yield row("the class means' lead", lambda run: run.reference.accuracy - run.refit.accuracy, ".1%", 0.0)
    if make(variants[0]).grid:
        ratios = [cost(make(variant)) for variant in (variants[0], variants[-1])]
        measured = f"mean {mean(ratios):.2f}×, worst {max(ratios):.2f}×"
        yield Row(f"{name}: the time over `LowerOnly`'s", measured, "3×", max(ratios) <= 3, "1.5×")


def measure(arguments: argparse.Namespace) -> Iterator[Row]:
    for make, choices in JOBS.items():
        if make.__name__ not in arguments.only:
            continue
        kept = arguments.keep and arguments.keep / f"{make.__name__}.json"
        known = json.loads(kept.read_text()) if kept and kept.exists() else {}
        variants = [variant._replace(cifar10=arguments.cifar10) for variant in choices]
        runs = [run for variant in variants for run in results(make, variant, known)]
        if kept:
            kept.parent.mkdir(parents=True, exist_ok=True)
            kept.write_text(json.dumps(known))
        if arguments.verbose:
            print(*runs, sep="\n", file=sys.stderr)
        yield from rows(make, runs, variants)


if __name__ == "__main__":
    names = [make.__name__ for make in JOBS]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=names, default=names)
    parser.add_argument("--cifar10", type=Path, default=Path("data"), help="the root of CIFAR10DataModule")
    parser.add_argument("--keep", type=Path, help="a folder that keeps the starts' and the grids' scores between runs")
    parser.add_argument("--verbose", action="store_true", help="print every run")
    print_table(measure(parser.parse_args()))
