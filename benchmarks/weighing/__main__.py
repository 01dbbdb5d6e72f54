"""`weigh` beside plain training, an oracle that knows the bad samples, and the cheap alternatives."""

import argparse
import copy
import tempfile
import time
from statistics import fmean
from typing import Any

import lightning as L
import optuna
import torch
from sklearn.metrics import average_precision_score
from torch.utils.data import ConcatDataset, DataLoader, Subset, random_split

from benchmarks.labels.sets import add_paths
from benchmarks.running import prepare
from benchmarks.weighing.jobs import JOBS, Job, Plain
from lightning_bilevel import DataWeighting, WeightedSampler, weigh
from lightning_bilevel.training.side_runs import SILENT


def trained(job: Job, dataset: Any, sampler: Any = None, module: Plain | None = None, **options: Any) -> Plain:
    module, options = module or job.module(), {"max_epochs": job.epochs, "num_sanity_val_steps": 0} | options
    loader = DataLoader(dataset, job.batch_size, shuffle=sampler is None, sampler=sampler)
    L.Trainer(accelerator="cpu", **SILENT, **options).fit(module, loader, DataLoader(job.validation, 500))
    return module


@torch.no_grad()
def loss(module: Plain, rows: Any) -> float:
    return float(module.eval().training_step(rows[:]))


@torch.no_grad()
def row_losses(module: Plain, rows: Any) -> torch.Tensor:
    inputs, targets = rows[:]
    return torch.vmap(lambda output, target: module.loss(output[None], target[None]))(
        module.eval().network(inputs), targets
    )


def fine_tuned(job: Job, plain: Plain) -> Plain:
    """The rate and the length are chosen on a quarter of the validation rows. Then it is fine-tuned on all."""

    def tuned(rows: Any, factor: float, steps: int) -> Plain:
        (module := copy.deepcopy(plain).train()).rate *= factor
        return trained(job, rows, module=module, max_epochs=-1, max_steps=steps, limit_val_batches=0)

    fitted, held = random_split(job.validation, [0.75, 0.25])
    settings = [(factor, steps) for factor in (0.1, 0.3, 1.0) for steps in (20, 80)]
    return tuned(job.validation, *min(settings, key=lambda setting: loss(tuned(fitted, *setting), held)))


def searched_shares(job: Job, seconds: float) -> Plain:
    """By `GPSampler`, from the shares by size."""
    assert job.groups is not None
    study, began, names = optuna.create_study(sampler=optuna.samplers.GPSampler(seed=0)), time.process_time(), range(10)
    study.enqueue_trial({str(name): 1.0 for name in names})

    def train(params: dict[str, float]) -> Plain:
        return trained(job, job.train, WeightedSampler(torch.tensor([params[str(n)] for n in names])[job.groups]))

    while time.process_time() - began < seconds:
        trial = study.ask({str(name): optuna.distributions.FloatDistribution(0.01, 1, log=True) for name in names})
        study.tell(trial, loss(train(trial.params), job.validation))
    return train(study.best_params)


def measure(job: Job) -> dict[str, float]:
    times = [time.process_time()]
    plain = trained(job, job.train)
    times.append(time.process_time())
    trained(job, job.train, callbacks=[DataWeighting(job.groups)])
    times.append(time.process_time())
    with tempfile.TemporaryDirectory() as folder:
        train, validation = DataLoader(job.train, job.batch_size, shuffle=True), DataLoader(job.validation, 500)
        options = {"max_epochs": job.epochs, "accelerator": "cpu", "default_root_dir": folder}
        found = weigh(job.module(), train, val_dataloaders=validation, groups=job.groups, **options)
    one, weighed, whole = torch.tensor([*times, time.process_time()], dtype=torch.float64).diff().tolist()

    losses = row_losses(plain, job.train)
    modules = {
        "Plain": plain,
        "Oracle": trained(
            job,
            Subset(job.train, (~job.bad).nonzero()[:, 0].tolist()),
            max_epochs=round(job.epochs / (~job.bad).float().mean().item()),
        ),
        "`weigh`": found.module,
        "Its sampler": trained(job, job.train, found.sampler()),
        "Drop": trained(job, Subset(job.train, losses.argsort()[: int((~job.bad).sum())].tolist())),
        "Fine-tune": fine_tuned(job, plain),
        "Both sets": trained(job, ConcatDataset([job.train, job.validation])),
    }
    if job.groups is not None:
        modules["Equal shares"] = trained(job, job.train, WeightedSampler(1 / job.groups.bincount()[job.groups]))
        modules["`GPSampler`"] = searched_shares(job, whole)
    figures = {name: loss(module, job.test) for name, module in modules.items()} | {"Helped": float(bool(found.helped))}
    if job.groups is None and job.bad.any():
        figures["Precision"] = average_precision_score(job.bad, -found.table.score)
        figures["That of the loss"] = average_precision_score(job.bad, losses)
        figures["That of its rise"] = average_precision_score(
            job.bad, row_losses(modules["Fine-tune"], job.train) - losses
        )
    return figures | {"One training": weighed / one, "The call": whole / one}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=JOBS, default=list(JOBS))
    parser.add_argument("--seeds", type=int, nargs="+", default=[1, 2, 3])
    add_paths(parser)
    arguments = parser.parse_args()
    prepare()
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    for name in arguments.only:
        runs = [measure(JOBS[name](L.seed_everything(seed, verbose=False), arguments)) for seed in arguments.seeds]
        print(f"{name}: {', '.join(f'{key} {fmean(run[key] for run in runs):.3f}' for key in runs[0])}", flush=True)
