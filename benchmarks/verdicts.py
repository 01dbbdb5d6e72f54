"""How often each verdict says "helped" where nothing can be gained, and where a tenth of the loss can."""

import argparse
import copy
import math
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import lightning as L
import torch
from optuna.distributions import CategoricalDistribution, IntDistribution
from optuna.samplers import RandomSampler
from sklearn.linear_model import LogisticRegression
from torch import Tensor, nn
from torch.nn.functional import cross_entropy, mse_loss
from torch.utils.data import DataLoader, Subset, TensorDataset

from benchmarks.running import Row, print_table
from benchmarks.weighing.jobs import Plain, fashion
from lightning_bilevel import BilevelAdapter, DataWeighting, clean, refit_gain, tune, weigh
from lightning_bilevel.training.side_runs import SILENT

_ROWS, _WIDTH, _STEPS = 64, 24, 48
_DECAYS = torch.logspace(-3, 1.5, 300).tolist()


class Run(NamedTuple):
    helped: bool | None
    gain: float
    """The true one, as a part of the loss."""


class Ridge(L.LightningModule):
    def __init__(self, decay: float = 0.1) -> None:
        super().__init__()
        self.save_hyperparameters()
        self.net = nn.Linear(_WIDTH, 1, bias=False)

    def training_step(self, batch: Any) -> Tensor:
        return mse_loss(self.net(batch[0]), batch[1]) + self.hparams["decay"] * self.net.weight.square().sum()

    def validation_step(self, batch: Any) -> None:
        self.log("val_loss", mse_loss(self.net(batch[0]), batch[1]))

    def configure_optimizers(self) -> Any:
        optimizer = torch.optim.SGD(self.parameters(), 0.1, momentum=0.5)
        schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, _STEPS)
        return [optimizer], [{"scheduler": schedule, "interval": "step"}]


class Regression:
    """A linear truth, so that the loss on new data is known in closed form."""

    def __init__(self, seed: int) -> None:
        torch.manual_seed(seed)
        self.truth = torch.randn(_WIDTH, 1) / math.sqrt(_WIDTH)
        self.train = self.sample(_ROWS)
        self.best = min(_DECAYS, key=self.loss)

    def sample(self, count: int) -> TensorDataset:
        inputs = torch.randn(count, _WIDTH)
        return TensorDataset(inputs, inputs @ self.truth + torch.randn(count, 1))

    def loss(self, decay: float) -> float:
        inputs, targets = self.train.tensors
        weights = torch.linalg.solve(inputs.T @ inputs + _ROWS * decay * torch.eye(_WIDTH), inputs.T @ targets)
        return 1 + float((weights - self.truth).square().sum())

    def start(self, gain: float) -> float:
        """The decay from which the best one gains so much."""
        return min((one for one in _DECAYS if one >= self.best), key=lambda one: abs(self.gain(one, self.best) - gain))

    def gain(self, start: float, end: float) -> float:
        return 1 - self.loss(end) / self.loss(start)


def tune_run(seed: int, gain: float, rows: int, batch: int = 16) -> Run:
    job = Regression(seed)
    train, validation = DataLoader(job.train, batch, shuffle=True), DataLoader(job.sample(rows), rows)
    with tempfile.TemporaryDirectory() as folder:
        options = {"max_steps": _STEPS, "check_val_every_n_epoch": _STEPS, "logger": False, "default_root_dir": folder}
        found = tune(Ridge(start := job.start(gain)), train, val_dataloaders=validation, learn="decay", **options)
    return Run(found.helped, job.gain(start, found.values["decay"]))


class Lucky(Ridge):
    """`luck` changes nothing but the random numbers of a training."""

    def __init__(self, luck: int = 0) -> None:
        super().__init__()
        self.save_hyperparameters()

    def on_train_start(self) -> None:
        torch.rand(self.hparams["luck"])

    def training_step(self, batch: Any) -> Tensor:
        return mse_loss(self.net(nn.functional.dropout(batch[0])), batch[1])


def luck_run(seed: int) -> Run:
    job = Regression(seed)
    train, validation = DataLoader(job.train, 16, shuffle=True), DataLoader(job.sample(1000), 1000)
    search = {"search": {"luck": IntDistribution(0, 9999)}, "sampler": RandomSampler(seed), "trainings": 6}
    with tempfile.TemporaryDirectory() as folder:
        options = {"max_steps": 8, "logger": False, "default_root_dir": folder}
        return Run(tune(Lucky(seed), train, val_dataloaders=validation, **search, **options).helped, 0.0)


def refit_run(seed: int, gain: float, rows: int, batch: int = 16) -> Run:
    """Without a gain to be had, x has moved as a fit on a small validation set would move it."""
    job = Regression(seed)
    start, end = job.start(gain), job.best * (1 if gain else math.exp(0.3 * float(torch.randn(()))))
    module = BilevelAdapter(Ridge(start), "decay")
    module.load_state_dict(module.state_dict() | {"x.0": torch.tensor(math.log(end))})
    data = {"upper": DataLoader(job.sample(16), 16), "lower": DataLoader(job.train, batch, shuffle=True)}
    found = refit_gain(module, data, test=DataLoader(job.sample(rows), rows), max_steps=_STEPS)
    return Run(found.helped, job.gain(start, end))


def _images(seed: int, rows: int, wrong: float = 0.0) -> tuple[Any, Any, TensorDataset]:
    """Loaders of 2,000 training images and of validation images, and a test set."""
    torch.manual_seed(seed)
    images, labels = fashion(seed)
    train, validation, test = torch.randperm(len(labels)).tensor_split([2000, 2000 + rows])
    given = (labels[train] + (torch.rand(2000) < wrong)) % 10
    loader = DataLoader(TensorDataset(images[train], given), 100, shuffle=True)
    return (
        loader,
        DataLoader(TensorDataset(images[validation], labels[validation]), rows),
        TensorDataset(images[test], labels[test]),
    )


def _network(rate: float = 0.01) -> Plain:
    return Plain(nn.Sequential(nn.Flatten(), nn.Linear(196, 32), nn.ReLU(), nn.Linear(32, 10)), cross_entropy, rate)


def _true_gain(before: Any, after: Any, test: TensorDataset) -> float:
    with torch.no_grad():
        return float(1 - after.training_step(test[:]) / before.training_step(test[:]))


def network_run(seed: int) -> Run:
    """The rate starts too low."""
    train, validation, test = _images(seed, 1000)
    with tempfile.TemporaryDirectory() as folder:
        options = {"max_epochs": 5, "check_val_every_n_epoch": 5, "logger": False, "default_root_dir": folder}
        call = partial(tune, _network(0.0128), train, val_dataloaders=validation, **options)
        found = call(search={"optimizer.lr": CategoricalDistribution([0.03])}, trainings=6)
        return Run(found.helped, _true_gain(call(trainings=1).module, found.module, test))


def weigh_run(seed: int, wrong: float, rows: int, full: bool = False) -> Run:
    """The true gain is that of the weighed training, whatever the verdict."""
    train, validation, test = _images(seed, rows, wrong)
    train = DataLoader(Subset(train.dataset, range(500)), 500) if full else train
    with tempfile.TemporaryDirectory() as folder:
        options = {"max_epochs": 30 if full else 6, "check_val_every_n_epoch": 6, "logger": False}
        found = weigh(module := _network(0.02), train, val_dataloaders=validation, default_root_dir=folder, **options)
    plain, weighed = (copy.deepcopy(module) for _ in range(2))
    for twin, callbacks in ((plain, []), (weighed, [DataWeighting()])):
        L.Trainer(callbacks=callbacks, **SILENT | options).fit(twin, train, validation)
    return Run(found.helped, _true_gain(plain, weighed, test))


def clean_run(seed: int, wrong: float, rows: int) -> Run:
    """Four classes that overlap. A part of one class's labels is moved to another. Half of the trusted rows judge.

    The true gain is in the errors of a logistic regression, which also trains on the other half.
    """
    torch.manual_seed(seed)
    truth = torch.randint(4, (12_000,))
    features = torch.randn(12_000, 8) + 2.2 * torch.eye(8)[truth]
    given = truth + ((truth == 0) & (torch.rand(12_000) < wrong) & (torch.arange(12_000) < 2000))
    found = clean(features[:2000], given[:2000], trusted=(features[2000:][: 2 * rows], truth[2000:][: 2 * rows]))
    every = torch.ones(2000 + rows, dtype=torch.bool)
    kept = torch.cat([torch.tensor(~found.table.suspect.to_numpy()), every[2000:]])
    models = (LogisticRegression().fit(features[: len(part)][part], given[: len(part)][part]) for part in (every, kept))
    before, after = (1 - model.score(features[4000:], truth[4000:]) for model in models)
    return Run(found.helped, 1 - after / before)


CASES: dict[str, list[tuple[str, Callable[[int], Run], bool]]] = {
    name: [
        ("the best start, 12 rows", partial(run, gain=0.0, rows=12), False),
        ("the best start, 100 rows", partial(run, gain=0.0, rows=100), False),
        ("the best start, one full batch", partial(run, gain=0.0, rows=300, batch=_ROWS), False),
        ("a tenth to gain, 1,000 rows", partial(run, gain=0.1, rows=1000), True),
    ]
    for name, run in (("tune", tune_run), ("refit_gain", refit_run))
}
CASES["tune"].append(("a value that only changes the luck", luck_run, False))
CASES["tune"].append(("a network with a tenth to gain, 1,000 rows", network_run, True))
CASES["weigh"] = [
    ("clean data, 12 rows", partial(weigh_run, wrong=0.0, rows=12), False),
    ("clean data, one full batch", partial(weigh_run, wrong=0.0, rows=300, full=True), False),
    ("a tenth to gain, 1,000 rows", partial(weigh_run, wrong=0.17, rows=1000), True),
]
CASES["clean"] = [
    ("right labels, 100 rows", partial(clean_run, wrong=0.0, rows=100), False),
    ("a tenth of the errors to gain, 1,000 rows", partial(clean_run, wrong=0.3, rows=1000), True),
]


def rows(names: list[str], count: int) -> Iterator[Row]:
    for name, case, run, is_real in [(one, *case) for one in names for case in CASES[one]]:
        runs = [run(seed) for seed in range(count)]
        yes, no = (sum(one.helped is answer for one in runs) for answer in (True, False))
        measured = f"{yes} True, {no} False, {count - yes - no} None; true gain {sum(r.gain for r in runs) / count:.1%}"
        most = 0.05 * count + 2 * math.sqrt(0.05 * 0.95 * count)
        yield Row(f"`{name}`, {case}", measured, *(("80%", yes >= 0.8 * count) if is_real else ("5%", yes <= most)))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--runs", type=int, default=100)
    arguments = parser.parse_args()
    print_table(rows(arguments.only, arguments.runs))
