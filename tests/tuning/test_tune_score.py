"""A training counts by the weights that its user would keep, and by a metric that is read the right way up."""

from functools import partial
from pathlib import Path

import lightning as L
import pytest
import torch
import yaml
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint, StochasticWeightAveraging, WeightAveraging
from lightning.pytorch.loggers import CSVLogger, Logger, TensorBoardLogger
from torch.nn.functional import cross_entropy

from lightning_bilevel import SetupError
from lightning_bilevel.ordinary.metric import choose_monitor, evident_mode
from tests.ordinary_support import RATES, Classifier, Skewed, brief_tune
from tests.tuning.test_tune_names import Tutorial


@pytest.fixture(autouse=True)
def no_plot(monkeypatch):
    monkeypatch.setattr("lightning_bilevel.tuning.saving._plot", lambda *_: b"")


class Averaging(Classifier):
    def on_train_end(self):
        self.net[4].weight.data /= 2


class Epochs(L.Callback):
    def __init__(self):
        self.losses = []

    def on_validation_end(self, trainer, _):
        self.losses.append(trainer.callback_metrics["val_loss"].item())


@pytest.mark.parametrize(
    ("kind", "callbacks", "by_best"),
    [
        (Classifier, lambda: [EarlyStopping("val_loss", patience=2)], True),
        (Classifier, lambda: [ModelCheckpoint(monitor="val_loss"), WeightAveraging()], True),
        (Classifier, lambda: [ModelCheckpoint(monitor="val_acc")], False),
        (Classifier, lambda: [WeightAveraging()], False),
        (Classifier, lambda: [StochasticWeightAveraging(0.01, 2)], False),
        (Averaging, list, False),
    ],
)
def test_the_score_the_module_and_the_checkpoint_are_of_the_same_weights(kind, callbacks, by_best):
    """On these skewed data the validation loss rises as the training goes on."""
    epochs, (inputs, labels) = Epochs(), Skewed().validation.tensors
    options = {"max_steps": None, "max_epochs": 5, "trainings": 1, "callbacks": [*callbacks(), epochs]}
    found = brief_tune(kind(), Skewed(), learn=["class_weights"], **options)
    for module in (found.module, kind.load_from_checkpoint(found.checkpoint)):
        assert cross_entropy(module.eval().net(inputs), labels).item() == pytest.approx(found.score, rel=1e-5)
    assert found.upper_loss == pytest.approx(found.score, rel=1e-5)
    assert min(epochs.losses) < epochs.losses[-1] or kind is Averaging
    assert (found.score == (min(epochs.losses) if by_best else epochs.losses[-1])) == (kind is not Averaging)


def test_values_that_won_by_the_luck_of_one_seed_are_not_kept():
    class Lucky(Classifier):
        def validation_step(self, batch, batch_idx):
            self.log("val_loss", 1.0 if self.hparams.lr == 0.03 else 1.5 if torch.initial_seed() else 0.9)

    found = brief_tune(Lucky(), Skewed(), trainings=6, search=RATES)
    assert (found.values, found.score, found.helped, found.best) == ({"lr": 0.03}, 1.0, False, 0)
    assert "your own values are kept" in str(found)
    loaded = Lucky.load_from_checkpoint(found.checkpoint)
    assert loaded.hparams.lr == 0.03 and loaded.net[0].weight.equal(found.module.net[0].weight)


def test_accuracy_is_made_high_without_a_mode():
    found = brief_tune(Classifier(), Skewed(), max_steps=30, learn=["class_weights"], monitor="val_acc")
    assert found.score == max(training.score for training in found.trainings) > found.trainings[0].score


@pytest.mark.parametrize("sign", [1, -1])
def test_a_metric_of_unknown_sense_is_refused_if_training_raises_it(sign):
    class Scored(Classifier):
        def validation_step(self, batch, batch_idx):
            self.log("figure", float(sign * self.global_step))

    call = partial(brief_tune, Scored(), Skewed(), trainings=1)
    if sign > 0:
        with pytest.raises(SetupError, match=r"Training raised 'figure' from 1 to 10\. Say whether"):
            call()
    assert call(mode="max" if sign > 0 else None).score == 10 * sign


@pytest.mark.parametrize(
    ("mode", "names"),
    [
        ("min", "val_loss val/mse_epoch valid_rmse top1_error val_mape val_wer"),
        ("max", "val_acc val/acc_best val_f1 valAccuracy val_mIoU val_r2 val_mAP roc_auc hits@10 terrain_acc"),
        (None, "score val_neg_mse dice_loss"),
    ],
)
def test_the_sense_of_a_name(mode, names):
    assert {evident_mode(name, []) for name in names.split()} == {mode}


def test_a_callback_s_mode_counts_unless_it_is_a_default_that_the_name_contradicts():
    assert evident_mode("score", [EarlyStopping("score", mode="max")]) == "max"
    assert evident_mode("score", [ModelCheckpoint(monitor="score")]) == "min"
    assert evident_mode("val_acc", [ModelCheckpoint(monitor="val_acc")]) == "max"


def test_the_default_monitor():
    for names in ("val/loss val/kl_loss", "valid_loss valid_loss_epoch", "val_acc returned_loss", "returned_loss"):
        assert choose_monitor(names.split(), [], None, False) == names.split()[0]
    assert choose_monitor(["a", "b"], [EarlyStopping("b")], None, False) == "b"
    with pytest.raises(SetupError, match=r"Pass `monitor`.*'a', 'b'"):
        choose_monitor(["a", "b"], [], None, False)


@pytest.mark.parametrize("step", [Tutorial.training_step, L.LightningModule.validation_step])
def test_a_module_that_logs_nothing_is_scored_by_its_loss_on_the_validation_data(step):
    found = brief_tune(type("Mute", (Tutorial,), {"validation_step": step})(), Skewed(), trainings=2)
    assert found.module.eval().training_step(Skewed().validation.tensors, 0).item() == pytest.approx(found.score)
    assert "validation_step" not in vars(found.module)


@pytest.mark.parametrize("kind", [CSVLogger, TensorBoardLogger])
def test_each_training_is_a_run_of_the_user_s_logger(kind):
    logger = kind("logs", "mine", "fixed")
    found = brief_tune(Tutorial(), Skewed(), trainings=2, logger=logger)
    for number, training in enumerate(found.trainings, 1):
        logged = yaml.safe_load(Path(f"logs/mine/fixed_training_{number}/hparams.yaml").read_text())
        assert logged == training.values | {"batch_size": 64}


def test_a_module_may_write_into_its_logger_s_folder():
    class Sampling(Tutorial):
        def on_validation_end(self):
            Path(self.logger.log_dir, "sample.txt").touch()

    found = brief_tune(Sampling(), Skewed(), trainings=1, logger=True)
    assert list(Path().absolute().rglob("sample.txt")) == [Path(found.folder, "training_1/sample.txt")]


def test_a_logger_that_makes_its_run_at_first_use_makes_one_for_each_training():
    class Service(Logger):
        name, version, run = "service", 0, None

        def log_hyperparams(self, params):
            self.log_metrics(params)

        def log_metrics(self, metrics, step=None):
            if self.run is None:
                runs.append(vars(self).setdefault("run", {}))
            self.run.update(metrics)

    runs = []
    found = brief_tune(Classifier(), Skewed(), search=RATES, logger=Service())
    logged = [(run["lr"], run["val_loss"]) for run in runs if "lr" in run]
    assert logged == [(training.values["lr"], training.score) for training in found.trainings]
    torch.testing.assert_close(runs[1]["tune/best_monitored"], found.study.best_value)
