"""`tune` on ordinary modules, against Optuna's GPSampler and TPE over all the values.

Each result is the test loss of new plain trainings on two other seeds, as the mean of three searches.
"""

import argparse
import json
import math
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from statistics import mean
from typing import Any, NamedTuple

import lightning as L
import optuna
import torch
from optuna.distributions import FloatDistribution
from torch.nn import functional

from benchmarks.running import prepare
from benchmarks.tuning.modules import Fashion, Weighted
from lightning_bilevel import tune
from lightning_bilevel.training.side_runs import SILENT

STEPS, TRAININGS, PEER_TRAININGS = 300, 10, 30
SEARCH = {
    "lr": FloatDistribution(1e-5, 0.3, log=True),
    "weight_decay": FloatDistribution(1e-4, 3, log=True),
    "dropout": FloatDistribution(0, 0.7),
}
_PEER_RANGES = {
    "noise": FloatDistribution(0.005, 0.5, log=True),
    "smoothing": FloatDistribution(0.001, 0.5, log=True),
    "sources": FloatDistribution(0, 1),
    "rare": FloatDistribution(0.3, 30, log=True),
}
"""For the values that `tune` learns. The last two are for the weights, and tell the peer which way they should go."""
_SAMPLERS = {
    "GPSampler": optuna.samplers.GPSampler,
    "TPE": optuna.samplers.TPESampler,
    "pruned": optuna.samplers.GPSampler,
}
"""The last has the `MedianPruner`, which sees each epoch."""


class Job(NamedTuple):
    flaw: str
    start: dict[str, Any]
    learn: tuple[str, ...] = ("noise", "smoothing", "weights")
    peer: str | None = None
    """The job whose peers it is measured against, if not its own."""


JOBS = {
    "perceptron": Job("sources", {}),
    "convolutions": Job("sources", {"kind": "convolutions"}),
    "transformer": Job("sources", {"kind": "transformer"}),
    "recurrent": Job("sources", {"kind": "recurrent"}),
    "rare_classes": Job("rare", {"weights": (1.0,) * 10}, ("weights",)),
    "low_rate": Job("sources", {"lr": 6e-5}, peer="perceptron"),
    "high_rate": Job("sources", {"lr": 0.15}, peer="perceptron"),
    "three_values": Job("rare", {}, ()),
    "five_values": Job("sources", {"kind": "convolutions"}, ("noise", "smoothing")),
}


class _Pruning(L.Callback):
    def __init__(self, trial: optuna.Trial) -> None:
        self.trial = trial

    def on_validation_end(self, trainer: L.Trainer, _: Any) -> None:
        self.trial.report(float(trainer.callback_metrics["val_loss"]), trainer.current_epoch)
        if self.trial.should_prune():
            raise optuna.TrialPruned


def trained(values: dict[str, Any], data: Fashion, seed: int, trial: optuna.Trial | None = None) -> Weighted:
    torch.manual_seed(seed)
    options = {"callbacks": [_Pruning(trial)], "num_sanity_val_steps": 0} if trial else {"limit_val_batches": 0}
    L.Trainer(max_steps=STEPS, accelerator="cpu", **SILENT, **options).fit(module := Weighted(**values), data)
    return module.eval()


@torch.no_grad()
def _loss(module: Weighted, rows: Any) -> float:
    return functional.cross_entropy(module.network(rows[0]), rows[1]).item()


def test_loss(values: dict[str, Any], data: Fashion) -> float:
    return mean(_loss(trained(values, data, seed), data.test) for seed in (101, 102))


def ours(job: Job, seed: int) -> dict[str, Any]:
    data, began = Fashion(job.flaw, seed), time.process_time()
    torch.manual_seed(seed)
    with tempfile.TemporaryDirectory() as folder:
        options = {"default_root_dir": folder, "accelerator": "cpu", "enable_progress_bar": False, "logger": False}
        budget = TRAININGS + 2 * bool(job.peer)
        found = tune(
            Weighted(**job.start), data, max_steps=STEPS, trainings=budget, learn=job.learn, search=SEARCH, **options
        )
    return {"seconds": time.process_time() - began, "loss": test_loss({**job.start, **found.values}, data)}


def peer(job: Job, seed: int, sampler: str) -> list[dict[str, Any]]:
    """After each training: the CPU time, and the best values so far. It begins at the user's own."""
    data, began, own = Fashion(job.flaw, seed), time.process_time(), Weighted(**job.start).hparams
    count = len(own.weights) if "weights" in job.learn else 0
    space = SEARCH | {name: _PEER_RANGES[name] for name in job.learn if name != "weights"}
    space |= {f"weight {index}": _PEER_RANGES[job.flaw] for index in range(count)}
    pruner = optuna.pruners.MedianPruner() if sampler == "pruned" else optuna.pruners.NopPruner()
    study = optuna.create_study(sampler=_SAMPLERS[sampler](seed=seed, n_startup_trials=5), pruner=pruner)
    study.enqueue_trial({name: own.get(name, 1.0) for name in space})

    def values_of(params: dict[str, Any]) -> dict[str, Any]:
        weights = {"weights": [params[f"weight {index}"] for index in range(count)]} if count else {}
        return {**job.start, **{name: value for name, value in params.items() if name in own}, **weights}

    curve = []
    for _ in range(PEER_TRAININGS if count or sampler == "pruned" else PEER_TRAININGS // 2):
        trial = study.ask(space)
        try:
            loss = _loss(trained(values_of(trial.params), data, seed, trial), data.validation.tensors)
            study.tell(trial, loss if math.isfinite(loss) else 10.0)
        except optuna.TrialPruned:
            study.tell(trial, state=optuna.trial.TrialState.PRUNED)
        curve.append({"seconds": time.process_time() - began, "values": values_of(study.best_params)})
    return curve


def row(name: str, kept: Callable[..., Any], samplers: list[str], with_tune: bool) -> str:
    job, seeds = JOBS[name], range(3)

    def score(values: dict[str, Any], seed: int) -> float:
        return kept(f"{job.flaw} {seed} {values}", lambda: test_loss(values, Fashion(job.flaw, seed)))

    runs = [ours(job, seed) if with_tune else {"seconds": 0.0, "loss": math.nan} for seed in seeds]
    cells = [f"{mean(score(job.start, seed) for seed in seeds):.3f}", _spread([run["loss"] for run in runs])]
    for sampler in samplers:
        rival = job.peer or name
        curves = [kept(f"{rival} {seed} {sampler}", partial(peer, JOBS[rival], seed, sampler)) for seed in seeds]
        level = [
            next((point for point in curve if point["seconds"] >= run["seconds"]), curve[-1])
            for curve, run in zip(curves, runs, strict=True)
        ]
        for points in (level, [curve[-1] for curve in curves]):
            cells.append(_spread([score(point["values"], seed) for seed, point in zip(seeds, points, strict=True)]))
    return f"| {name} | {' | '.join(cells)} | {mean(run['seconds'] for run in runs):.0f} |"


def _spread(losses: list[float]) -> str:
    return f"{mean(losses):.3f} ({min(losses):.2f} to {max(losses):.2f})"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=JOBS, default=list(JOBS))
    parser.add_argument("--samplers", nargs="*", choices=_SAMPLERS, default=list(_SAMPLERS))
    parser.add_argument("--keep", type=Path, help="a file that keeps the peers' results between runs")
    parser.add_argument("--peers-only", action="store_true")
    arguments = parser.parse_args()
    known = json.loads(arguments.keep.read_text()) if arguments.keep and arguments.keep.exists() else {}

    def kept(key: str, compute: Callable[[], Any]) -> Any:
        if key not in known:
            known[key] = compute()
            if arguments.keep:
                arguments.keep.write_text(json.dumps(known))
        return known[key]

    prepare()
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    trained({}, Fashion("sources", 0), 0)  # No one pays for imports and first calls.
    columns = [f"{sampler}, {when}" for sampler in arguments.samplers for when in ("equal time", "at its end")]
    print(f"| Job | Start | `tune` | {' | '.join(columns)} | Seconds |\n{'|---' * (len(columns) + 4)}|")
    for name in arguments.only:
        print(row(name, kept, arguments.samplers, not arguments.peers_only), flush=True)
