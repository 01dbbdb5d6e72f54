"""Runs every solver on two processes. `test_processes.py` starts this, and reads what each rank leaves."""

import os
import sys
from functools import partial

import lightning as L
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.loggers import CSVLogger
from optuna.pruners import ThresholdPruner
from torch.utils.data import WeightedRandomSampler

from lightning_bilevel import BilevelError, FewShotLearner, SineProblem, tune
from tests.derivatives.test_bounds import Watched
from tests.labels.test_reweighting import linear, noisy_blobs
from tests.ordinary_support import RATES, Classifier, Skewed, brief_tune
from tests.problems.test_few_shot import episodes, network, trainer
from tests.support import SOLVERS, Regression, Weighted, callback, fit, labelled, regression_data
from tests.weighing.support import ROWS, Net, brief_weigh, noisy, validation

STEPS = 12


class Leave(L.Callback):
    def __init__(self, name):
        self.name = name

    def on_train_end(self, trainer, pl_module):
        result = {"state": pl_module.state_dict(), "switches": callback(trainer).switch_steps}
        torch.save(result, f"{self.name}-{trainer.global_rank}.pt")


class FailsOnOneRank(Regression):
    def __init__(self, how, **kwargs):
        super().__init__(**kwargs)
        self.how = how

    def lower_loss(self, batch):
        failing = self.global_rank == 1 and self.global_step >= 4
        if failing and self.how == "raise":
            raise KeyError("only here")
        return super().lower_loss(batch) * (torch.nan if failing else 1.0)


def run(name, module, steps, data, *callbacks, **options):
    torch.manual_seed(0)
    fit(module, steps, data, Leave(name), *callbacks, devices=2, report=True, **options)


def tuned(batch_size, trainings=3, **options):
    module, data = Regression().double(), regression_data(batch_size)
    return tune(module, data, max_steps=STEPS, trainings=trainings, accelerator="cpu", **options)


def searched(**options):
    torch.manual_seed(0)
    found = brief_tune(
        Classifier(), Skewed(32), learn=["class_weights"], search=RATES, default_root_dir="search", **options
    )
    return {**outcome(found), "state": dict(found.module.named_parameters()), "values": found.values}


class Averaged(Classifier):
    def on_train_end(self):
        self.net[4].weight.data /= 2


def unnamed(**options):
    """A second call goes on with the study, and has its one training pruned."""
    torch.manual_seed(0)
    call = partial(brief_tune, Averaged(), Skewed(32), max_steps=20, study_name="ours", default_root_dir="unnamed")
    call(trainings=2, **options)
    found = call(trainings=3, pruner=ThresholdPruner(upper=0.0), **options)
    states = [trial.state.value for trial in found.study.trials]
    return {"state": dict(found.module.named_parameters()), "states": states, "kept": found.values["optimizer.lr"]}


def weighed(**options):
    """With how many rows this process scored in all."""

    class Counting(Net):
        def training_step(self, batch):
            scored.append(0 if self.training or self.trainer.validating else len(batch[0]))
            return super().training_step(batch)

    torch.manual_seed(0)
    scored, sampler = [], WeightedRandomSampler(torch.ones(ROWS), ROWS)
    loader = noisy(sampler=sampler, batch_size=50 // options.get("devices", 1))
    found = brief_weigh(Counting(), loader, val_dataloaders=validation(), **options)
    return {"weights": found.weights, "helped": found.helped, "state": dict(found.module.named_parameters())}, sum(
        scored
    )


def few_shot(batch_size, **options):
    learner = FewShotLearner(network(outputs=3), hypergradient="implicit", inner_steps=2, adapted_layers=["2"])
    trainer(STEPS, precision="64-true", **options).fit(learner, episodes(batch_size))
    return learner.state_dict()


def outcome(found):
    return {"state": found.module.state_dict(), "losses": [training.upper_loss for training in found.trainings]}


def main(strategy):
    if strategy == "tune_spawned":
        torch.save(outcome(tuned(4, strategy="ddp_spawn", devices=2)), "parent.pt")
        torch.save(searched(strategy="ddp_spawn", devices=2), "searched.pt")
        return
    if strategy == "study_spawned":
        torch.save(unnamed(strategy="ddp_spawn", devices=2), "unnamed.pt")
        return
    if strategy == "ddp_spawn":
        module = Regression().double()
        run("spawned", module, STEPS, regression_data(4), strategy=strategy)
        torch.save(module.state_dict(), "parent.pt")
        return
    for name, solver in SOLVERS.items():
        run(f"{name}-plain", Regression(solver=solver()).double(), STEPS, regression_data(4), strategy="ddp")
        saver = ModelCheckpoint(name, "{step}", every_n_train_steps=7)
        for stage, options in (
            ("unbroken", {"enable_checkpointing": True}),
            ("resumed", {"ckpt_path": f"{name}/step=7.ckpt"}),
        ):
            module = Regression(dropout=0.2, batch_norm=True, solver=solver())
            savers = [saver] if stage == "unbroken" else []
            run(f"{name}-{stage}", module, STEPS, regression_data(4), *savers, strategy="ddp", **options)
    run("sine", SineProblem(seed=0).double(), 50, None, strategy="ddp", logger=CSVLogger("logs"))
    run("large", Weighted().double(), 3 * STEPS, labelled(200), strategy="ddp")
    run("bounded", Watched().double(), STEPS, regression_data(4), strategy="ddp")
    torch.save(few_shot(2, strategy="ddp", devices=2), f"few-shot-{os.environ.get('LOCAL_RANK', '0')}.pt")
    cleaning = linear()
    run("cleaning", cleaning, 20, noisy_blobs()[0], strategy="ddp")
    torch.save(cleaning.accuracies, f"accuracies-{cleaning.global_rank}.pt")
    found = tuned(4, strategy="ddp", devices=2)
    torch.save(outcome(found), f"tuned-{os.environ.get('LOCAL_RANK', '0')}.pt")
    torch.save(searched(strategy="ddp", devices=2), f"searched-{os.environ.get('LOCAL_RANK', '0')}.pt")
    torch.save(unnamed(strategy="ddp", devices=2), f"unnamed-{os.environ.get('LOCAL_RANK', '0')}.pt")
    torch.save(weighed(strategy="ddp", devices=2), f"weighed-{os.environ.get('LOCAL_RANK', '0')}.pt")
    for how in ("nan", "raise"):
        try:
            run(how, FailsOnOneRank(how), 30, regression_data(4), strategy="ddp")
        except (BilevelError, KeyError) as error:
            torch.save(repr(error), f"{how}-{os.environ.get('LOCAL_RANK', '0')}.pt")


if __name__ == "__main__":
    main(sys.argv[1])
