"""Whether `tune` says rightly that it helped: the rows, the seeds and the yardstick."""

import re

import lightning as L
import pytest
import torch
from lightning.pytorch.callbacks import EarlyStopping
from optuna.distributions import CategoricalDistribution, FloatDistribution
from optuna.samplers import RandomSampler
from sklearn.metrics import roc_auc_score
from torch import nn
from torch.nn.functional import cross_entropy, mse_loss
from torch.utils.data import DataLoader, TensorDataset
from torchmetrics.classification import BinaryAUROC

from benchmarks.verdicts import tune_run
from lightning_bilevel import BilevelAdapter, SetupError
from lightning_bilevel.derivatives.distributed.ranks import Ranks
from lightning_bilevel.ordinary.factory import Factory, Setting
from lightning_bilevel.ordinary.runner import Runner
from lightning_bilevel.training.folds import ALL, HELD_OUT, SEARCHED, FoldLoader
from tests.ordinary_support import Classifier, Skewed, blobs, brief_tune
from tests.support import trainer

FASTER = {"lr": CategoricalDistribution([0.05])}


@pytest.fixture(autouse=True)
def no_plot(monkeypatch):
    monkeypatch.setattr("lightning_bilevel.tuning.saving._write_files", lambda *_: None)


class Line(L.LightningModule):
    def __init__(self, lr=0.001):
        super().__init__()
        self.save_hyperparameters()
        self.net = nn.Linear(4, 1)

    def training_step(self, batch):
        return mse_loss(self.net(batch[0]), batch[1])

    def validation_step(self, batch):
        self.log("val_loss", self.training_step(batch))

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), self.hparams.lr)


def line(count, **options):
    inputs = torch.randn(count, 4)
    return DataLoader(TensorDataset(inputs, inputs.sum(1, keepdim=True) + 0.3 * torch.randn(count, 1)), 32, **options)


def faster(module=None, validation=None, **options):
    validation = line(300) if validation is None else validation
    options = {"search": FASTER, "trainings": 6, "max_steps": 24} | options
    return brief_tune(module or Line(), line(256, shuffle=True), val_dataloaders=validation, **options)


def held_out(count):
    return torch.cat(list(FoldLoader(DataLoader(range(count), 50), Ranks()).of(HELD_OUT)))


@pytest.mark.parametrize("shuffle", [False, True])
def test_the_folds_share_out_the_rows_whatever_their_order_and_the_ranks(shuffle):
    def rows(folds, ranks=None, size=7):
        return torch.cat(list(FoldLoader(DataLoader(range(90), size, shuffle), ranks or Ranks()).of(folds))).tolist()

    assert sorted(rows(HELD_OUT) + rows(SEARCHED)) == sorted(rows(ALL)) == list(range(90))
    assert sorted(rows(HELD_OUT, Ranks(0, 2)) + rows(HELD_OUT, Ranks(1, 2), 7)) == held_out(90).tolist()


def test_the_held_out_rows_play_no_part_in_the_search_and_alone_decide_the_verdict():
    found = []
    for sign in (1, -1):
        torch.manual_seed(0)
        (validation := line(300)).dataset.tensors[1][held_out(300)] *= sign
        found.append(faster(validation=validation, search={"lr": FloatDistribution(0.001, 0.1, log=True)}))
    assert [one.search_score for one in found[0].trainings] == pytest.approx(
        [one.search_score for one in found[1].trainings], rel=1e-3
    )
    assert [one.helped for one in found] == [True, False]


def test_a_check_stops_early_by_the_searched_rows_alone():
    class Counting(L.Callback):
        def on_validation_batch_end(self, trainer, module, outputs, batch, index):
            rows[-1] += len(batch[0])

        def on_train_start(self, *_):
            rows.append(0)

    rows = []
    assert faster(callbacks=[EarlyStopping("val_loss"), Counting()]).helped
    assert rows == [900, 900, 540, 540]


def test_a_metric_of_the_whole_epoch_is_judged_on_the_held_out_rows():
    class Ranking(Classifier):
        def __init__(self, lr=1e-5):
            super().__init__(lr)
            self.auroc = BinaryAUROC()

        def validation_step(self, batch, batch_idx):
            self.auroc.update(self.net(batch[0]).softmax(1)[:, 1], batch[1])

        def on_validation_epoch_end(self):
            self.log("val_auroc", self.auroc.compute())
            self.auroc.reset()

    found, (inputs, labels) = brief_tune(Ranking(), Skewed(), search=FASTER, trainings=6), Skewed().validation.tensors
    scores, searched = found.module.eval().net(inputs).softmax(1)[:, 1].detach(), torch.ones(200, dtype=torch.bool)
    searched[held_out(200)] = False
    assert found.score == pytest.approx(roc_auc_score(labels, scores))
    assert found.trainings[1].search_score == pytest.approx(roc_auc_score(labels[searched], scores[searched]))
    assert found.gain.after[0] == pytest.approx(
        2.5 * found.trainings[3].score - 1.5 * found.trainings[3].search_score, abs=0.05
    )
    assert found.gain.interval[1] - found.gain.interval[0] > 0.02


class Whole(Line):
    def validation_step(self, batch):
        super().validation_step([tensor.view(32, -1) for tensor in batch])


@pytest.mark.parametrize(
    ("module", "validation", "advice"),
    [
        (Line, lambda: line(49), "50 rows"),
        (Line, lambda: DataLoader([line(300).dataset.tensors], batch_size=None), "13 batches"),
        (Whole, lambda: line(320), "any part of its rows"),
    ],
)
def test_data_that_cannot_be_split_give_no_verdict(module, validation, advice):
    found = faster(module(), validation())
    assert found.helped is None and advice in found.verdict and found.values == {"lr": 0.05}


@pytest.mark.parametrize("validation", [lambda: line(50), lambda: DataLoader(list(line(416)), batch_size=None)])
def test_the_advice_on_rows_is_true(validation):
    assert faster(validation=validation()).helped


def test_a_check_that_failed_is_no_evidence_and_runs_again():
    class Full(L.Callback):
        count = 0

        def on_train_start(self, *_):
            self.count += 1
            if self.count == 3:
                raise torch.OutOfMemoryError

    full, found = Full(), []
    for resume in (False, True):
        torch.manual_seed(0)
        found.append(faster(callbacks=[full], resume=resume))
    assert [one.helped for one in found] == [None, True]
    assert "`resume=True`" in found[0].verdict and full.count == 5


def test_a_start_that_is_unstable_is_no_no_and_the_advice_brings_another_seed():
    class Unstable(Line):
        def on_train_start(self):
            self.loss = 0.001 if self.hparams.lr > 0.001 else 1000.0 if torch.initial_seed() else 1.0

        def validation_step(self, batch):
            self.log("val_loss", getattr(self, "loss", 0.0))

    found = faster(Unstable(), max_steps=1)
    assert found.helped is None
    trainings = int(re.search(r"`trainings=(\d+)`", found.verdict)[1])
    assert len(faster(Unstable(), max_steps=1, trainings=trainings).gain.after) == 2


def first_steps(module, data, seed):
    class Watching(L.Callback):
        def on_train_batch_start(self, trainer, module, batch, index):
            seen.extend([batch[0], module.net.weight.detach().clone()])

    seen = []
    Runner(Factory(module, data, line(8), {"max_steps": 1})).train(Setting(seed=seed), lambda _: None, [Watching()])
    return seen


@pytest.mark.parametrize("options", [{"num_workers": 1}, {"generator": torch.Generator()}])
def test_another_seed_has_another_order_and_other_weights(options):
    module, data = Line(), line(64, shuffle=True, **options)
    first, again, other = (first_steps(module, data, seed) for seed in (0, 0, 1))
    assert all(map(torch.equal, first, again)) and not any(map(torch.equal, first, other))


@pytest.mark.parametrize(
    "load", [lambda net: net.load_state_dict(nn.Linear(4, 1).state_dict()), lambda net: net.weight.data.fill_(9)]
)
def test_weights_that_were_loaded_are_not_drawn_again(load):
    load((module := Line()).net)
    assert first_steps(module, line(64), 1)[1].equal(module.net.weight)


def test_a_split_that_the_data_module_draws_is_the_same_under_every_seed():
    class Splitting(L.LightningDataModule):
        def train_dataloader(self):
            return line(32)

        def val_dataloader(self):
            drawn.append(torch.rand(()).item())
            return line(32)

    drawn, module = [], Line()
    first, other = (Runner(Factory(module, Splitting(), None, {"max_steps": 1})) for _ in range(2))
    batches = [
        runner.train(Setting(seed=seed), lambda fit: next(fit.loaders.batches("lower"))[0]).result
        for seed, runner in enumerate((first, other))
    ]
    assert drawn[0] == drawn[1] and batches[0].equal(batches[1])


class Shared(L.LightningModule):
    """One loss for training and validation. Adam does not answer to its `scale`."""

    def __init__(self, scale=1.0, smoothing=0.2, temperature=1.0):
        super().__init__()
        self.save_hyperparameters()
        self.net, self.loss = nn.Linear(4, 2), nn.CrossEntropyLoss(label_smoothing=smoothing, reduction="none")
        self.register_buffer("weights", torch.ones(2))

    def training_step(self, batch):
        losses = self.loss(self.net(batch[0]) / self.hparams.temperature, batch[1])
        return self.hparams.scale * (self.weights[batch[1]] * losses).mean()

    def validation_step(self, batch):
        self.log("val_loss", self.training_step(batch))

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), 0.05)


@pytest.mark.parametrize(
    "names",
    [
        {"learn": ["weights"]},
        {"learn": ["temperature"]},
        {"search": {"scale": FloatDistribution(0.01, 0.5)}},
        {"search": {"smoothing": FloatDistribution(0, 0.1), "temperature": FloatDistribution(0.5, 2)}},
    ],
)
def test_values_in_the_loss_are_judged_under_the_starting_ones_and_those_of_the_model_under_their_own(names):
    class Keeping(L.Callback):
        def on_train_end(self, trainer, module):
            logits = module.net(inputs) / module.hparams.temperature
            losses.append(cross_entropy(logits, labels, label_smoothing=0.2).item())

    losses, (inputs, labels) = [], Skewed().validation.tensors
    found = brief_tune(Shared(), Skewed(), callbacks=[Keeping()], sampler=RandomSampler(0), **names)
    assert [one.score for one in found.trainings] == pytest.approx(losses, rel=1e-4)
    assert ("always had your own value" in str(found)) == (names != {"learn": ["temperature"]})


def test_a_fit_does_not_lower_the_loss_by_shrinking_its_weights():
    adapter, batch = BilevelAdapter(Shared(), ["weights"]), blobs(64, 0.5, 0).tensors
    trainer(1).fit(adapter, Skewed())
    assert torch.autograd.grad(adapter.upper_loss(batch), adapter.x[0], allow_unused=True) == (None,)


def test_the_hypergradient_never_follows_the_training_rows_of_a_graph():
    class Masked(Classifier):
        def training_step(self, graph, batch_idx):
            return super().training_step([graph["x"][:100], graph["y"][:100]], batch_idx)

        def validation_step(self, graph, batch_idx):
            self.log("val_loss", cross_entropy(self.net(graph["x"][100:]), graph["y"][100:]).item(), batch_size=1)

    graph = dict(zip("xy", blobs(200, 0.3, 0).tensors, strict=True))
    train, validation = (DataLoader([graph | {"part": torch.tensor(part)}], batch_size=None) for part in (0, 1))
    with pytest.raises(SetupError, match="follow the training loss"):
        brief_tune(Masked(), train, val_dataloaders=validation, learn=["class_weights"])


def test_both_errors_are_rare():
    assert sum(tune_run(seed, 0.0, 300).helped is True for seed in range(6)) <= 1
    assert sum(tune_run(seed, 0.1, 1000).helped is True for seed in range(6)) >= 4
