"""What each safeguard of the default solver buys: the problems that end worse once it is taken out.

Worse is a test loss 5% higher than with all of them, or for a small problem a relative error of f above 1e-5.
"""

import argparse
import json
import math
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any
from unittest.mock import patch

import torch

from benchmarks.running import fit_small, prepare, silent_trainer
from benchmarks.solvers import bounded, hard
from benchmarks.solvers.crowded import Crowded
from benchmarks.solvers.everyday import classic, further
from benchmarks.solvers.everyday.parts import Job, Variant
from benchmarks.solvers.everyday.scoring import refitted, score
from benchmarks.solvers.networks import development
from benchmarks.solvers.networks.scoring import fitted
from lightning_bilevel import AdaptiveTPHSD, BilevelError, FlatBottomProblem, LassoProblem, QuarticProblem

FULL, BATCHES = Variant(0), Variant(1, minibatches=True)
SMOOTH, SMOOTH_BATCHES = Variant(2, smooth=True), Variant(3, minibatches=True, smooth=True)
DISTILLED = (FULL, BATCHES, Variant(2), SMOOTH_BATCHES)
Problems = dict[str, Callable[[], float]]


def everyday(make: Callable[[Variant], Job], variant: Variant, *starts: Any) -> Problems:
    def loss(start: Any) -> float:
        job = make(variant)
        silent_trainer(job.steps).fit(module := job.build(start), job.data)
        return (score if make is classic.meta_weight_net else refitted)(job, module).loss

    return {f"{make.__name__} ({variant}) from {start}": partial(loss, start) for start in starts}


def too_fast(variant: Variant, optimizer: Any) -> Problems:
    """The user's own optimiser for x, at a rate that is too high. The score is of the network beside x."""

    def loss() -> float:
        job = classic.decay_perceptron(variant)
        module = job.build(6e-3)
        module.solver = AdaptiveTPHSD(upper_optimizer=optimizer)
        silent_trainer(job.steps).fit(module, job.data)
        return score(job, module).loss

    return {f"too fast an optimiser for x ({variant})": loss}


def network(make: Callable[[Path], Any], seed: int) -> Problems:
    def loss() -> float:
        torch.manual_seed(seed)
        return fitted(make(Path("data")), seed).loss

    return {f"{make.__name__}, seed {seed}": loss}


def crowded(seed: int, dropout: float) -> Problems:
    def loss() -> float:
        silent_trainer(1000).fit(module := Crowded(seed, dropout))
        return module.test_loss()

    return {f"crowded weights, seed {seed}, dropout {dropout}": loss}


def small(name: str, build: Callable[[], Any], optimum: float) -> Problems:
    def failure() -> float:
        error = abs(fit_small(build().double(), 400).upper_loss(None).item() - optimum) / max(abs(optimum), 1)
        return 1.0 if error < 1e-5 else 2.0

    return {name: failure}


def joined(*groups: Problems) -> Problems:
    return {name: problem for group in groups for name, problem in group.items()}


GROUPS = {
    "few": joined(
        everyday(classic.decay_perceptron, FULL, 1e-5, 0.1),
        everyday(classic.decay_perceptron, SMOOTH_BATCHES, 1e-5, 6e-3),
        everyday(classic.input_noise, BATCHES, 0.05, 1.0),
        everyday(further.decay_for_each_layer, FULL, 0.2),
        everyday(further.decay_for_each_layer, SMOOTH_BATCHES, 1e-5, 0.2),
        everyday(further.label_smoothing, FULL, 1e-4, 0.9),
        everyday(further.label_smoothing, SMOOTH_BATCHES, 1e-4, 0.9),
        everyday(further.robust_regression, SMOOTH, (0.1, 1e-4), (10.0, 1e-5)),
        everyday(further.robust_regression, FULL, (1.0, 0.1)),
    ),
    "many": joined(
        *(everyday(classic.distillation_perceptron, variant, "digits") for variant in DISTILLED),
        *(everyday(classic.meta_weight_net, variant, "random") for variant in (BATCHES, SMOOTH_BATCHES)),
        everyday(further.decay_for_each_input, FULL, 1e-5, 0.1, 6e-3),
        everyday(classic.implicit_maml, FULL, "random"),
        *(crowded(seed, dropout) for seed in range(2) for dropout in (0.0, 0.1)),
    ),
    "optimisers": joined(
        *(too_fast(variant, partial(torch.optim.Adam, lr=1.0)) for variant in (FULL, BATCHES, SMOOTH))
    ),
    "norm": joined(*(network(development.batch_norm, seed) for seed in range(3))),
    "pretrained": network(development.resnet18, 0),
    "unscaled": joined(*(network(make, 0) for make in (development.prices, development.full_batch))),
    "small": joined(
        *(small(name, case.build, case.optimum) for name, case in hard.CASES.items() if "large" not in name),
        *(
            small(f"{kind.__name__} {seed}", partial(kind, seed), 0.0)
            for kind in (QuarticProblem, FlatBottomProblem)
            for seed in range(2)
        ),
        *(
            small(name, partial(bounded.Boxed, case, 0), case.optimum)
            for name, case in bounded.CASES.items()
            if case.single
        ),
        *(
            {f"Lasso from {start}": lambda start=start: fit_small(LassoProblem(start), 400).upper_loss(None).item()}
            for start in (0.01, 3.0, 10.0)
        ),
    ),
}


def nothing(*_: Any) -> None:
    return None


ABLATIONS: dict[str, tuple[str, dict[str, Any]]] = {
    "warm_up": ("few", {"solvers.adaptive.warm_up._LONGEST": 0.0}),
    "restart": ("few", {"solvers.adaptive.warm_up.WarmUp.restart": nothing}),
    "cold_start": ("many", {"solvers.adaptive.warm_up.WarmUp.cold_start": nothing}),
    "stale_statistics": ("norm pretrained", {"solvers.adaptive.warm_up._STALE": math.inf}),
    "watchdog": ("few optimisers norm", {"solvers.adaptive.watchdog.Watchdog.rejects": nothing}),
    "weak_x": ("few", {"implicit.scale.WEAK": 0.0}),
    "limit_weakening": (
        "few many",
        {f"solvers.adaptive.{loop}_loop._WORTHWHILE": 1e-30 for loop in ("double", "single")},
    ),
    "share_of_g": ("few unscaled", {"solvers.adaptive.watchdog.Watchdog.lower_scale": math.inf}),
    "swamping": ("few", {"solvers.adaptive.warm_up.x_below_dominance": nothing}),
    "overfitting": ("few", {"solvers.adaptive.double_loop._OVERFITTED": math.inf}),
    "fresh_multiplier": (
        "few",
        {"solvers.adaptive.state.AdaptiveState.begin_round": lambda state: state.descent.expect_jump()},
    ),
    "remeasure": ("few", {"solvers.adaptive.coordinates._REMEASURE": math.inf}),
    "adaptive_damping": ("few many", {"solvers.adaptive.multiplier.Multiplier._damping": lambda *_: 0.0}),
    "convexity": ("few many", {"solvers.adaptive.convexity.is_convex_at": lambda *_: True}),
    "slowing": ("many", {"solvers.adaptive.single_loop._SLOWING": 0}),
    "ramp": ("many", {"solvers.adaptive.single_loop._RAMP": 1}),
    "ball": ("many", {"solvers.adaptive.coordinates._RADIUS": 1e9}),
    "hold_back_damping": ("many", {"solvers.adaptive.coordinates._DAMPING": 0.0}),
    "overshoot": ("few small", {"solvers.descent.steps._JUMP": 1e9}),
    "trust_radius": ("few small", {"solvers.descent.steps._FIRST_RADIUS": 1e9}),
    "lagrangian": ("small", {"solvers.adaptive.lagrangian._PATIENCE": 0}),
    "compass": ("small", {"solvers.adaptive.reduced_gradient._DISTANCES": ()}),
}
"""For each: the groups of problems on which it can act, and what to replace in order to take it out."""


def run(problem: Callable[[], float]) -> float:
    torch.manual_seed(0)
    try:
        return problem()
    except BilevelError:
        return math.inf


def rows(names: list[str], whole: dict[str, float]) -> Iterator[str]:
    """`whole` keeps each problem's result with nothing taken out."""
    for name in names:
        groups, replacements = ABLATIONS[name]
        problems = joined(*(GROUPS[group] for group in groups.split()))
        whole.update({key: run(problem) for key, problem in problems.items() if key not in whole})
        with ExitStack() as stack:
            for target, replacement in replacements.items():
                stack.enter_context(patch(f"lightning_bilevel.{target}", replacement))
            ratios = {key: run(problem) / whole[key] for key, problem in problems.items()}
        worse = sorted((key for key in ratios if not ratios[key] <= 1.05), key=ratios.__getitem__, reverse=True)
        better = sum(ratio < 1 / 1.05 for ratio in ratios.values())
        worst = "; ".join(f"{key}: {ratios[key]:.2f}×" for key in worse[:3])
        yield f"| {name} | {len(worse)} of {len(ratios)} | {better} | {worst} |"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=ABLATIONS, default=list(ABLATIONS))
    parser.add_argument("--keep", type=Path, help="a file that keeps the results with nothing taken out between runs")
    arguments = parser.parse_args()
    kept = json.loads(arguments.keep.read_text()) if arguments.keep and arguments.keep.exists() else {}
    prepare()
    print("| Taken out | Worse | Better | The worst |\n|---|---|---|---|")
    for row in rows(arguments.only, kept):
        print(row, flush=True)
        if arguments.keep:
            arguments.keep.write_text(json.dumps(kept))
