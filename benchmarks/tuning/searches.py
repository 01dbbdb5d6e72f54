"""`tune` beside Optuna, random search and a grid, on the same trainings. It needs `pip install optuna`."""

import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from statistics import mean
from typing import Any, NamedTuple

import lightning as L
import numpy as np
import torch
from torch.utils.data import TensorDataset

from benchmarks.running import Row
from benchmarks.solvers.everyday.parts import Rows, Variant, digits, perceptron
from benchmarks.tuning.timing import timed_tune
from lightning_bilevel import (
    BilevelDataModule,
    LearnedWeightDecay,
    ReportCallback,
    SourceMixture,
    SourceMixtureDataModule,
    refit,
)

SEEDS, STEPS = 3, 400
_START, _DECAYS = 1e-5, (1e-6, 1e-1)
_REPORTS = 5
"""How often a training tells the pruner its validation loss."""

Curve = list[tuple[float, float]]
"""After each training: the CPU time, and the test loss of the training with the best validation loss so far."""


class Task(NamedTuple):
    build: Callable[..., Any]
    """The module for a decay, and for shares if it has any."""
    data: BilevelDataModule
    validation: Rows
    test: Rows
    known: list[float]
    """The shares that knowing the sources would suggest."""


def one_decay(seed: int) -> Task:
    train, validation, test = digits(seed, 300, 500, 0.2)

    def build(decay: float, _: Any = None) -> LearnedWeightDecay:
        return LearnedWeightDecay(perceptron(Variant(seed), 64, 32, 10), initial_decay=decay)

    data = BilevelDataModule(TensorDataset(*validation), TensorDataset(*train), 100, seed, steps_per_epoch=100)
    return Task(build, data, validation, test, [])


def twenty_sources(seed: int) -> Task:
    """50 digits each. Five sources are clean, and three each have 18%, 36%, 54%, 72% and 90% of wrong labels."""
    order = torch.randperm(20, generator=torch.Generator().manual_seed(seed))
    wrong = torch.tensor([0.0] * 5 + [0.18, 0.36, 0.54, 0.72, 0.9] * 3)[order]
    train, validation, test = digits(seed, 1000, 300, wrong.repeat(50))

    def build(decay: float, shares: list[float] | None = None) -> SourceMixture:
        return SourceMixture(perceptron(Variant(seed), 64, 32, 10), 20, initial_shares=shares, initial_decay=decay)

    sources = [TensorDataset(train[0][index::20], train[1][index::20]) for index in range(20)]
    data = SourceMixtureDataModule(sources, TensorDataset(*validation), 100, seed, steps_per_epoch=100)
    return Task(build, data, validation, test, torch.where(wrong == 0, 1.0, 1e-6).tolist())


@torch.no_grad()
def _loss(module: Any, rows: Rows) -> float:
    return module.upper_loss(rows).item()


class _Log:
    """Runs the trainings of one search."""

    def __init__(self, task: Task) -> None:
        self.task, self.began = task, time.process_time()
        self.best, self.curve = (np.inf, np.inf), Curve()

    def train(self, module: Any, *callbacks: L.Callback) -> float:
        try:
            fresh = refit(module, self.task.data, max_steps=STEPS, callbacks=[*callbacks, ReportCallback(False)])
            losses = _loss(fresh, self.task.validation), _loss(fresh, self.task.test)
            self.best = min(self.best, losses)
            return losses[0]
        finally:
            self.curve.append((time.process_time() - self.began, self.best[1]))


def grid(task: Task, shares: list[float] | None = None) -> Curve:
    """Over the decay alone, from the start upwards in half decades."""
    log = _Log(task)
    for decay in np.geomspace(_START, _DECAYS[1], 9).tolist():
        log.train(task.build(decay, shares))
    return log.curve


def optuna_search(task: Task, seed: int, trials: int, random: bool = False, pruned: bool = False) -> Curve:
    import optuna

    class Prune(L.Callback):
        def __init__(self, trial: optuna.Trial) -> None:
            self.trial = trial

        def on_train_batch_end(self, trainer: L.Trainer, module: Any, *_: Any) -> None:
            if trainer.global_step % (STEPS // _REPORTS) == 0 and trainer.global_step < STEPS:
                self.trial.report(_loss(module, task.validation), trainer.global_step)
                if self.trial.should_prune():
                    raise optuna.TrialPruned

    def objective(trial: optuna.Trial) -> float:
        shares = [trial.suggest_float(name, 1e-3, 1.0) for name in names]
        module = task.build(trial.suggest_float("decay", *_DECAYS, log=True), shares)
        return log.train(module, *[Prune(trial)] * pruned)

    optuna.logging.set_verbosity(optuna.logging.WARNING)
    log, names = _Log(task), [f"share {index}" for index in range(len(task.known))]
    sampler = (optuna.samplers.RandomSampler if random else optuna.samplers.TPESampler)(seed=seed)
    study = optuna.create_study(sampler=sampler, pruner=optuna.pruners.MedianPruner())
    study.enqueue_trial({"decay": _START, **dict.fromkeys(names, 0.5)})
    study.optimize(objective, trials)
    return log.curve


def race(make: Callable[[int], Task], trials: int) -> tuple[dict[str, list[Curve]], float]:
    """Each method's curve on each seed, and tune's mean time over that of its trainings."""
    curves: dict[str, list[Curve]] = {}
    overheads = []
    for seed in range(SEEDS):
        task = make(seed)
        run = timed_tune(task.build(_START), task.data, partial(_loss, rows=task.test), max_steps=STEPS)
        overheads.append(run.overhead)
        found = {
            "tune": [(end, run.scores[run.kept_after(count)]) for count, end in enumerate(run.ends, 1)],
            "Optuna's TPE": optuna_search(task, seed, trials * (2 if task.known else 1)),
            "TPE with its pruner": optuna_search(task, seed, trials, pruned=True),
            "random search": optuna_search(task, seed, trials, random=True),
            "a grid of decays": grid(task),
            **({"the grid, told the clean sources": grid(task, task.known)} if task.known else {}),
        }
        for name, curve in found.items():
            curves.setdefault(name, []).append(curve)
    return curves, mean(overheads)


def searches(picture: Path) -> Iterator[Row]:
    refit(one_decay(0).build(_START), one_decay(0).data, max_steps=5)  # No one pays for imports and first calls.
    panels = {}
    for title, make, trials in (("One weight decay", one_decay, 20), ("20 shares and a decay", twenty_sources, 50)):
        curves, overhead = race(make, trials)
        panels[title] = curves
        for name, own in curves.items():
            counts = [count for count in (3, 6, 20, 50, 100) if count < max(map(len, own))] + [max(map(len, own))]
            losses = ", ".join(f"{mean(_after(own, count)):.3f} after {count}" for count in counts)
            yield Row(f"{title}: {name}", f"{losses}; {mean(curve[-1][0] for curve in own):.0f} s in all")
        yield Row(f"{title}: tune's time over its trainings'", f"{overhead:.2f}×", "1.3×", overhead <= 1.3, "1.1×")
    for few, many in ((6, 50), (3, 100)):
        pairs = list(zip(_after(curves["tune"], few), _after(curves["Optuna's TPE"], many), strict=True))
        measured = ", ".join(f"{ours:.3f} against {theirs:.3f}" for ours, theirs in pairs)
        verdict = ("lower", all(ours < theirs for ours, theirs in pairs)) if few == 6 else ("", None, "lower")
        yield Row(f"{title}: tune after {few} and TPE after {many}, on each seed", measured, *verdict)
    _plot(panels, picture)


def _after(curves: list[Curve], trainings: int) -> list[float]:
    return [curve[:trainings][-1][1] for curve in curves]


def _plot(panels: dict[str, dict[str, list[Curve]]], path: Path) -> None:
    """The mean over the seeds, in a band from the best to the worst."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10, 4), layout="constrained")
    for axes, (title, curves) in zip(figure.subplots(1, len(panels)), panels.items(), strict=True):
        for colour, (name, own) in enumerate(curves.items()):
            times = np.geomspace(max(curve[0][0] for curve in own), max(curve[-1][0] for curve in own), 300)
            losses = np.array(
                [steps[np.searchsorted(steps[:, 0], times, "right") - 1, 1] for steps in map(np.array, own)]
            )
            axes.plot(times, losses.mean(0), f"C{colour}", label=name, linewidth=2.5 if name == "tune" else 1.3)
            axes.fill_between(times, losses.min(0), losses.max(0), color=f"C{colour}", alpha=0.1, linewidth=0)
        axes.set(title=title, xlabel="CPU seconds", ylabel="test loss", xscale="log")
        axes.xaxis.set_major_formatter("{x:g}")
        axes.grid(alpha=0.3)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=90)
