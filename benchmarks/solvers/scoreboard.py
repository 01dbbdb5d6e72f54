"""The default solver on every reference problem, with no argument unless a row names one."""

import argparse
import tempfile
from collections.abc import Iterator
from statistics import mean

import torch
from torch.utils.data import TensorDataset

from benchmarks.running import Row, fit_small, percents, print_table, silent_trainer
from benchmarks.solvers import cleaning_data as tasks
from benchmarks.solvers import weight_decay
from benchmarks.solvers.cleaning import Cleaning, paired
from benchmarks.solvers.hard import CASES
from benchmarks.solvers.ridge import RidgeProblem
from lightning_bilevel import (
    FlatBottomProblem,
    NoisyLabelDataModule,
    QuarticProblem,
    SampleReweighting,
    SineProblem,
    certify,
)


def small(_: argparse.Namespace) -> Iterator[Row]:
    for n in (10, 50, 100):
        modules = [fit_small(SineProblem(n, seed=seed)) for seed in range(16)]
        found = [certify(module) for module in modules]
        maxima = sum(int((torch.sin(m.x + m.y - m.c) > 0).sum()) for m in modules)
        feasibility, stationarity = max(c.feasibility for c in found), max(c.stationarity for c in found)
        solved = sum(abs(module.upper_loss(None).item() - 1) <= 1e-3 for module in modules)
        yield Row(
            f"Sine, n = {n}, worst of 16 seeds",
            f"{maxima} at a maximum, feasibility {feasibility:.0e}, stationarity {stationarity:.0e}",
            "0, 1e-3, 1e-2",
            maxima == 0 and feasibility <= 1e-3 and stationarity <= 1e-2,
            "feasibility 1e-10",
        )
        yield Row(f"Sine, n = {n}, seeds with f = 1", f"{solved} of 16", "15", solved >= 15, "16")
    for name, kind, bound in (("Quartic", QuarticProblem, 1e-8), ("Flat bottom", FlatBottomProblem, 1e-6)):
        worst = max(fit_small(kind(seed=seed)).upper_loss(None).item() for seed in range(8))
        yield Row(f"{name}, worst f of 8 starts", f"{worst:.0e}", f"{bound:.0e}", worst <= bound)
    loss = fit_small(RidgeProblem()).refit_loss()
    yield Row("Ridge, f of the refit", f"{loss:.4f}", "0.2560", loss <= 0.256, "0.2541")
    gaps = [
        abs(fit_small(case.build()).upper_loss(None).item() - case.optimum) / max(case.optimum, 1)
        for case in CASES.values()
    ]
    yield Row(
        f"The {len(gaps)} problems of `hard.py`, worst relative error of f",
        f"{max(gaps):.0e}",
        "1e-6",
        max(gaps) < 1e-6,
    )


def fashion(paths: argparse.Namespace) -> Iterator[Row]:
    for batch_size, words in ((5000, "full batches"), (256, "batches of 256")):
        accuracies, scores = [], []
        for seed in range(3):
            torch.manual_seed(seed)
            task, module = tasks.fashion(paths.fashion_mnist, seed), Cleaning(5000, 784)
            silent_trainer(1000).fit(module, paired(task, batch_size, seed))
            accuracies.append(tasks.refit_accuracy(task, module.x.detach().sigmoid()))
            scores.append(tasks.f1(module.x < 0, task.wrong))
        name = f"Fashion-MNIST, {words}"
        yield Row(f"{name}, refit", percents(accuracies), "81.3%", mean(accuracies) >= 0.813, "82.5%")
        yield Row(f"{name}, F1", f"{mean(scores):.3f}", "0.88", mean(scores) >= 0.88, "0.94")


def features(paths: argparse.Namespace) -> Iterator[Row]:
    sets = [tasks.cifar_features(paths.cifar10, paths.cache / "resnet18-features.pt", seed) for seed in range(3)]
    none = [tasks.refit_accuracy(task, torch.full((10_000,), 0.5)) for task in sets]
    perfect = [tasks.refit_accuracy(task, (~task.wrong).float()) for task in sets]
    yield Row("CIFAR-10 features, no cleaning", percents(none))
    yield Row("CIFAR-10 features, perfect cleaning", percents(perfect))
    for steps in (300, 2400, 10_000):
        accuracies, of_x = [], []
        for seed, task in enumerate(sets):
            torch.manual_seed(seed)
            module = SampleReweighting(tasks.zero_linear(512), report_accuracies=False)
            data = NoisyLabelDataModule(TensorDataset(*task.train), TensorDataset(*task.trusted), 256, seed=seed)
            with tempfile.TemporaryDirectory() as folder:
                silent_trainer(steps, default_root_dir=folder).fit(module, data)
            accuracies.append(tasks.refit_accuracy(task, module.weights))
            of_x.append(tasks.refit_accuracy(task, module.x.detach().sigmoid()))
        way, x_way = ((mean(found) - mean(none)) / (mean(perfect) - mean(none)) for found in (accuracies, of_x))
        name = f"`SampleReweighting`, {steps:,} steps"
        yield Row(f"{name}, refit", f"{percents(accuracies)}, {way:.0%} of the way", "70%", way >= 0.7, "95%")
        yield Row(f"{name}, refit on sigmoid(x) alone", f"{mean(of_x):.1%}, {x_way:.0%} of the way")


def decay(paths: argparse.Namespace) -> Iterator[Row]:
    return weight_decay.for_each_weight(paths.cifar10)


def main() -> None:
    sections = {section.__name__: section for section in (small, fashion, features, decay)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=sections, default=sections)
    tasks.add_paths(parser)
    arguments = parser.parse_args()
    print_table(row for name in arguments.only for row in sections[name](arguments))


if __name__ == "__main__":
    main()
