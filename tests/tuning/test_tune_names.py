"""What `search` and `learn` reach, and what is searched when nothing is named."""

from argparse import Namespace
from dataclasses import dataclass
from functools import partial

import lightning as L
import pytest
import pytorch_lightning as pl
import torch
from lightning.pytorch.plugins import MixedPrecision
from optuna.distributions import CategoricalDistribution, FloatDistribution
from torch import nn
from torch.nn.functional import cross_entropy, mse_loss
from torch.optim import lr_scheduler
from torch.optim.optimizer import register_optimizer_step_post_hook
from torch.utils.data import DataLoader, IterableDataset

from lightning_bilevel import SetupError
from tests.ordinary.test_adapter import Whole
from tests.ordinary_support import RATES, Classifier, LeastSquares, Skewed, blobs, brief_tune
from tests.tuning_support import LEAST, TRAIN, VALIDATION, Ridge, exact_loss, ridge_data


@pytest.fixture(autouse=True)
def no_plot(monkeypatch):
    monkeypatch.setattr("lightning_bilevel.tuning.saving._plot", lambda *_: b"")


class Steps:
    def build(self):
        self.net = nn.Sequential(nn.Dropout(0.1), nn.Linear(4, 8), nn.ReLU(), nn.Dropout(0.2), nn.Linear(8, 2))

    def training_step(self, batch, batch_idx):
        return cross_entropy(self.net(batch[0]), batch[1])

    def validation_step(self, batch, batch_idx):
        self.log("val/loss", cross_entropy(self.net(batch[0]), batch[1]))

    def configure_optimizers(self):
        return torch.optim.AdamW(self.parameters(), 1e-3)


class Tutorial(Steps, L.LightningModule):
    def __init__(self):
        super().__init__()
        self.build()


class OtherPackage(Steps, pl.LightningModule):
    def __init__(self, lr=1e-3, penalty=0.1):
        super().__init__()
        self.build()
        self.lr, self.penalty = lr, penalty

    def training_step(self, batch, batch_idx):
        return super().training_step(batch, batch_idx) + self.penalty * self.net[1].weight.square().sum()

    def configure_optimizers(self):
        return torch.optim.AdamW(self.parameters(), self.lr)


def only(value):
    return CategoricalDistribution([value])


def test_with_no_names_the_rate_the_decay_and_dropout_are_searched(messages):
    found = brief_tune(module := Tutorial(), Skewed(), max_steps=30, trainings=5, val_dataloaders=None)
    assert "searches optimizer.lr from 1e-05 to 0.1, optimizer.weight_decay from" in messages.getvalue()
    assert found.trainings[0].values == {"optimizer.lr": 1e-3, "optimizer.weight_decay": 0.01, "dropout": 0.2}
    assert found.best and found.monitor == "val/loss"
    factor, dropout = found.values["optimizer.lr"] / 1e-3, found.values["dropout"]
    assert f"Multiply every rate in `configure_optimizers` by {factor:.3g}" in str(found)
    assert (found.module.net[0].p, found.module.net[3].p) == pytest.approx((dropout / 2, dropout))
    module.net[0].p, module.net[3].p = dropout / 2, dropout
    optimizer = {name.removeprefix("optimizer."): value for name, value in found.values.items() if name != "dropout"}
    module.configure_optimizers = lambda: torch.optim.AdamW(module.parameters(), **optimizer)
    torch.manual_seed(0)
    options = {"logger": False, "enable_checkpointing": False, "accelerator": "cpu", "num_sanity_val_steps": 0}
    L.Trainer(max_steps=30, **options).fit(module, Skewed())
    torch.testing.assert_close(found.module.state_dict(), module.state_dict())


@pytest.mark.parametrize("options", [{}, {"learn": ["penalty"], "search": {"optimizer.lr": only(0.01)}}])
def test_a_module_of_pytorch_lightning_with_plain_attributes(options):
    callbacks = [pl.callbacks.EarlyStopping("val/loss"), pl.callbacks.ModelCheckpoint()]
    train, validation = (DataLoader(blobs(320, 0.5, seed), 32, shuffle=not seed) for seed in (0, 1))
    found = brief_tune(OtherPackage(), train, val_dataloaders=validation, callbacks=callbacks, **options)
    assert found.best and found.module.lr == found.values["optimizer.lr"]
    assert found.module.penalty == found.values.get("penalty", 0.1)
    assert eval(found.how_to_apply[0]).lr == pytest.approx(found.module.lr, rel=1e-3)
    torch.testing.assert_close(
        OtherPackage.load_from_checkpoint(found.checkpoint).state_dict(), found.module.state_dict()
    )


class Absolute(lr_scheduler.LRScheduler):
    def get_lr(self):
        return [rate / (1 + self.last_epoch) for rate in (0.01, 0.001)]


def halve(module):
    for group in module.trainer.optimizers[0].param_groups:
        group["lr"] *= 0.5


def warm_up(module):
    for group, rate in zip(module.trainer.optimizers[0].param_groups, (0.01, 0.001), strict=True):
        group["lr"] = rate * (module.global_step + 1) / 20


SCHEDULES = {
    "one cycle": (partial(lr_scheduler.OneCycleLR, max_lr=[0.01, 0.001], total_steps=20), {}),
    "cosine with a floor": (partial(lr_scheduler.CosineAnnealingLR, T_max=20, eta_min=1e-4), {}),
    "absolute": (Absolute, {}),
    "halved by hand": (None, {"on_train_epoch_start": halve}),
    "set by hand": (None, {"on_train_batch_start": lambda self, *_: warm_up(self)}),
}


@pytest.fixture
def used():
    """The rates and the decays of every step that any optimiser takes."""
    steps = []

    def note(optimizer, *_):
        steps.append([group[key] for key in ("lr", "weight_decay") for group in optimizer.param_groups])

    with register_optimizer_step_post_hook(note):
        yield steps


@pytest.mark.parametrize("name", SCHEDULES)
def test_the_groups_keep_their_ratios_and_the_schedule_its_shape(name, used):
    class Shown(L.Callback):
        def on_train_batch_start(self, trainer, *_):
            shown.append(trainer.optimizers[0].param_groups[0]["lr"])

    def configure_optimizers(self):
        groups = [
            {"params": self.net[1].parameters()},
            {"params": self.net[4].parameters(), "lr": 0.001, "weight_decay": 0},
        ]
        optimizer = torch.optim.AdamW(groups, 0.01)
        return [optimizer], [{"scheduler": schedule(optimizer), "interval": "step"}] if schedule else []

    (schedule, hooks), shown = SCHEDULES[name], []
    module = type("Grouped", (Tutorial,), {"configure_optimizers": configure_optimizers, **hooks})()
    search = {"optimizer.lr": only(0.03), "optimizer.weight_decay": only(0.02)}
    found = brief_tune(module, Skewed(), max_steps=20, trainings=2, search=search, callbacks=Shown())
    assert found.trainings[0].values == {"optimizer.lr": 0.01, "optimizer.weight_decay": 0.01}
    own, scaled = torch.tensor(used[1:21]), torch.tensor(used[-20:])
    torch.testing.assert_close(scaled, own * torch.tensor([3, 3, 2, 2]), rtol=1e-5, atol=0)
    assert hooks or shown[-20:] == [rates[0] for rates in used[-20:]]


def test_a_step_that_the_loss_scaler_skips_leaves_the_schedule_whole(used):
    class Decaying(Tutorial):
        def configure_optimizers(self):
            optimizer = torch.optim.AdamW(self.parameters(), 0.01)
            return [optimizer], [{"scheduler": lr_scheduler.ExponentialLR(optimizer, 0.5), "interval": "step"}]

    plugin = MixedPrecision("16-mixed", "cpu", torch.amp.GradScaler("cpu", 2.0**20))
    brief_tune(Decaying(), Skewed(), trainings=2, search={"optimizer.lr": only(0.03)}, plugins=[plugin])
    assert len(used) < 20 and used[-1][0] == pytest.approx(0.03 * 0.5**9)


def test_the_rate_of_a_bilevel_module_s_own_optimiser(used):
    class Own(Ridge):
        def configure_optimizers(self):
            optimizer = torch.optim.SGD([self.y], 0.01)
            return [optimizer], [{"scheduler": lr_scheduler.LambdaLR(optimizer, lambda n: 0.5**n), "interval": "step"}]

    brief_tune(Own(), ridge_data(), max_steps=3, trainings=2, search={"optimizer.lr": only(0.04)})
    assert [rates[0] for rates in used] == pytest.approx([0.01, 0.005, 0.0025, 0.04, 0.02, 0.01])


@dataclass(frozen=True)
class Config:
    lr: float


class Configured(Steps, L.LightningModule):
    def __init__(self, config):
        super().__init__()
        self.save_hyperparameters(*[config] if isinstance(config, Namespace) else [])
        self.build()
        self.make = config if callable(config) else partial(torch.optim.AdamW, lr=config.lr)

    def configure_optimizers(self):
        return self.make(self.parameters())


@pytest.mark.parametrize(
    ("config", "name"),
    [(Config(0.01), "config.lr"), (Namespace(lr=0.01), "lr"), (partial(torch.optim.AdamW, lr=0.01), "config.lr")],
)
def test_search_reaches_into_a_config(config, name, used):
    found = brief_tune(Configured(config), Skewed(), max_steps=1, trainings=2, search={name: only(0.03)})
    assert [rates[0] for rates in used[1:]] == [training.values[name] for training in found.trainings] == [0.01, 0.03]
    assert found.how_to_apply[0].startswith("config.lr: ")


def test_search_reaches_the_trainer_and_functions_are_not_taken_for_classes(used):
    search = {"trainer.accumulate_grad_batches": only(5), "rate": only(0.1), "data.rows": only(32)}
    module, data = lambda rate=0.01: Classifier(rate), lambda rows=64: Skewed(rows)
    found = brief_tune(module, data, max_steps=None, max_epochs=1, trainings=2, search=search, monitor="train_loss")
    assert len(used) == 2 + 10 + 4 and found.trainings[0].values["trainer.accumulate_grad_batches"] == 1
    assert [line.partition("=")[0] for line in found.how_to_apply] == [
        "Trainer(accumulate_grad_batches",
        "your_module_function(rate",
        "your_data_function(rows",
    ]


def test_a_value_that_was_changed_after_the_constructor_is_not_misreported():
    (module := Classifier()).hparams.dropout = 0.3
    assert brief_tune(module, Skewed(), trainings=1).values["dropout"] == 0.1

    class Keeping(Classifier):
        def __init__(self, lr=0.03):
            super().__init__(lr)
            self.lr = lr

    (module := Keeping()).lr = 0.05
    with pytest.raises(SetupError, match=r"attribute for `lr` is 0\.05, but its `hparams` give 0\.03"):
        brief_tune(module, Skewed(), search=RATES)


class Weighing(LeastSquares):
    def __init__(self):
        super().__init__()
        self.weights = {"decay": 0.01}

    def training_step(self, batch):
        if len(batch[0]) > 1:
            return mse_loss(batch[0] @ self.w, batch[1]) + self.weights["decay"] * self.w.square().sum()
        return None

    def validation_step(self, batch, batch_idx, dataloader_idx=0):
        self.log("error", mse_loss(batch[0] @ self.w, batch[1]))


class Endless(IterableDataset):
    def __iter__(self):
        yield from [VALIDATION] * 20
        raise AssertionError("It read past the limit.")


def test_learn_reaches_an_entry_of_a_dict_past_skipped_batches_on_the_second_of_two_streams():
    train = DataLoader([TRAIN, [part[:1] for part in TRAIN]], None)
    options = {"monitor": "error/dataloader_idx_1", "limit_val_batches": 2, "check_val_every_n_epoch": 100}
    validation = [Whole().train_dataloader(), DataLoader(Endless(), None)]
    found = brief_tune(
        Weighing(), train, val_dataloaders=validation, max_steps=80, trainings=8, learn=["weights.decay"], **options
    )
    assert found.followed == "`error`" and found.module.weights == {"decay": found.values["weights.decay"]}
    assert exact_loss(found.values["weights.decay"]) < 1.005 * LEAST


class Fetching(LeastSquares):
    def training_step(self, dataloader_iter):
        return super().training_step(next(dataloader_iter)[0])


class Masked(LeastSquares):
    def validation_step(self, batch):
        self.log("val_loss", mse_loss(batch[0][20:] @ self.w, batch[1][20:]).item())


class Adversarial(LeastSquares):
    def training_step(self, batch):
        self.manual_backward(self.w.sum())
        self.manual_backward(super().training_step(batch))
        self.optimizers().step()


@pytest.mark.parametrize(
    ("kind", "message"),
    [(Fetching, "`dataloader_iter`"), (Masked, "pass `upper_loss`"), (Adversarial, "first `manual_b")],
)
def test_a_step_that_gives_no_hypergradient_is_refused_with_the_cause(kind, message):
    (module := kind()).automatic_optimization = kind is not Adversarial
    with pytest.raises(SetupError, match=message):
        brief_tune(module, loader := Whole().train_dataloader(), val_dataloaders=loader, learn=["decay"])


def test_lazy_layers_with_buffers_are_left_lazy():
    (module := Tutorial()).net = nn.Sequential(nn.LazyLinear(2), nn.LazyBatchNorm1d())
    assert brief_tune(module, Skewed(), trainings=2).module.net[1].num_batches_tracked == 10
    assert module.net[1].has_uninitialized_params()


def test_a_sparse_embedding_gets_no_weight_decay():
    class Sparse(Tutorial):
        def build(self):
            self.net = nn.Embedding(10, 2, sparse=True)

        def on_before_batch_transfer(self, batch, _):
            return batch[0][:, 0].long().clamp(0, 9), batch[1]

        def configure_optimizers(self):
            return torch.optim.SGD(self.parameters(), 0.1)

    assert list(brief_tune(Sparse(), Skewed(), trainings=2).values) == ["optimizer.lr"]
    with pytest.raises(SetupError, match=r"`search` names 'dropout'.*'optimizer\.lr'"):
        brief_tune(Sparse(), Skewed(), search={"dropout": FloatDistribution(0, 0.5)})
