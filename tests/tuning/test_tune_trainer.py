"""`tune` keeps the Trainer's promises, and its own."""

import csv
import gc
import weakref
from functools import partial
from pathlib import Path

import lightning as L
import numpy as np
import pytest
import torch
from lightning.pytorch.callbacks import EarlyStopping, LearningRateMonitor, ModelCheckpoint
from lightning.pytorch.loggers import CSVLogger
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch.utils.data import DataLoader, TensorDataset

from lightning_bilevel import AdaptiveTPHSD, BilevelDataModule, SetupError, SineProblem, tune
from lightning_bilevel.cli import main
from tests.ordinary.test_adapter import Whole
from tests.support import Regression, regression_data, samples
from tests.tuning_support import LEAST, TRAIN, VALIDATION, Ridge, exact_loss, losses, quiet_tune, ridge_data

short_tune = partial(quiet_tune, max_steps=10, trainings=4)


@pytest.fixture(autouse=True)
def no_plot(request, monkeypatch):
    if "plot" not in request.node.name:
        monkeypatch.setattr("lightning_bilevel.tuning.saving._plot", lambda *_: b"")


def test_each_training_is_an_ordinary_fit_with_the_user_s_settings():
    class Look(L.Callback):
        def on_train_start(self, trainer, module):
            seen.append({"x": module.x.detach().clone(), "y": module.net[0].weight.detach().clone(), "rates": []})

        def on_train_batch_end(self, trainer, module, *_):
            assert torch.equal(module.x, seen[-1]["x"])
            assert torch.is_autocast_enabled("cpu") is False and trainer.precision == "bf16-mixed"
            seen[-1]["rates"].append(trainer.optimizers[0].param_groups[0]["lr"])

    solver = AdaptiveTPHSD(partial(torch.optim.SGD, lr=0.1), partial(torch.optim.lr_scheduler.ExponentialLR, gamma=0.5))
    module, seen = Regression(solver=solver), []
    found = short_tune(module, regression_data(), max_steps=3, callbacks=[Look()], precision="bf16-mixed")
    assert len(seen) == len(found.trainings) == 4
    assert all(one["rates"] == [0.1, 0.05, 0.025] and torch.equal(one["y"], module.net[0].weight) for one in seen)
    assert not torch.equal(seen[0]["x"], seen[1]["x"])


class Patient(EarlyStopping):
    def on_train_end(self, trainer, module):
        STOPS.append(trainer.global_step)


STOPS = []


def test_callbacks_begin_each_training_afresh():
    STOPS.clear()
    stopper = Patient("bilevel/upper_loss", min_delta=1e9, patience=2, check_on_train_epoch_end=True)
    callbacks = [stopper, ModelCheckpoint(filename="mine"), LearningRateMonitor()]
    found = short_tune(
        Regression(), regression_data(), max_steps=50, trainings=2, callbacks=callbacks, logger=CSVLogger(".")
    )
    assert STOPS == [15, 15]
    assert len(list(Path().glob("**/mine*.ckpt"))) == 2
    rows = csv.DictReader(Path("lightning_logs/version_0/metrics.csv").read_text().splitlines())
    assert [float(row["tune/upper_loss"]) for row in rows if row["tune/upper_loss"]] == losses(found)


def test_f_is_measured_in_evaluation_mode_and_through_the_batch_hooks():
    class Doubled(BilevelDataModule):
        def on_after_batch_transfer(self, batch, index):
            return {level: [2 * batch[level][0], batch[level][1]] for level in ("upper", "lower")}

    upper = samples(21, 0)
    found = short_tune(Regression(dropout=0.5, batch_norm=True), Doubled(upper, samples(40, 1), 8), trainings=2)
    assert found.module.training
    expected = found.module.eval().upper_loss([2 * upper.tensors[0], upper.tensors[1]])
    assert found.upper_loss == pytest.approx(expected.item(), rel=1e-5)


def test_earlier_trainings_leave_nothing_in_memory():
    class Census(L.Callback):
        def on_train_start(self, trainer, module):
            watched.append(weakref.ref(module))
            alive.append(sum(reference() is not None for reference in watched))

    watched, alive = [], []
    gc.disable()
    try:
        short_tune(Regression(width=50_000), regression_data(), max_steps=2, trainings=3, callbacks=[Census()])
    finally:
        gc.enable()
    assert alive == [1] * 3


def test_the_table_the_plot_and_tensorboard_keep_a_name_as_text(capsys, messages):
    name = "=cmd|<b>$\\x$</b>"

    class Named(Ridge):
        def upper_values(self):
            return {name: self.decay().detach()}

    found = tune(Named(), ridge_data(), max_steps=10, trainings=3, accelerator="cpu", enable_progress_bar=True)
    assert capsys.readouterr().err.count("\n") == 1  # One bar.
    assert str(found) in messages.getvalue()
    assert f"{name}: {found.module.decay():.4g}" in str(found)
    folder = Path(found.folder)
    header, *rows = csv.reader((folder / "trainings.csv").read_text().splitlines())
    assert header[-1] == f"'{name}"
    assert [float(row[2]) for row in rows] == losses(found)
    assert (folder / "tuning.png").read_bytes().startswith(b"\x89PNG")
    events = EventAccumulator(found.folder).Reload()
    assert [event.value for event in events.Scalars("tune/upper_loss")] == pytest.approx(
        [training.search_score for training in found.trainings]
    )
    assert len(events.Scalars(f"tune/x/{name}")) == 3
    assert events.Tags()["images"] == ["tune/plot"]
    text = events.Tensors("tune/summary/text_summary")[0].tensor_proto.string_val[0].decode()
    assert all(line.startswith("    ") for line in text.splitlines())
    assert EventAccumulator(str(folder / "training_2")).Reload().Scalars("bilevel/lower_loss")


def test_the_command_line_with_its_plot(monkeypatch, messages):
    monkeypatch.setattr("sys.argv", ["lightning-bilevel"])
    options = ["--model=SineProblem", "--model.seed=0", "--trainer.accelerator=cpu", "--trainings=3"]
    with pytest.raises(SystemExit, match=r"needs `--trainer.max_steps`"):
        main(["tune", *options])
    main(["tune", *options, "--trainer.max_steps=20", "--trainer.default_root_dir=out"])
    found = quiet_tune(SineProblem(seed=0), max_steps=20, trainings=3)
    assert found.summary() in messages.getvalue().partition("out/tuning/version_0")[0]
    assert torch.equal(SineProblem.load_from_checkpoint("out/tuning/version_0/best.ckpt").x, found.module.x)


@pytest.mark.parametrize("with_validation", [True, False])
def test_a_bilevel_module_is_judged_on_a_datamodule_s_validation_data_or_refused(with_validation):
    if with_validation:
        assert exact_loss(quiet_tune(Ridge(), Whole()).values["decay"]) < 1.005 * LEAST
    else:
        with pytest.raises(SetupError, match="would judge x on the training data"):
            short_tune(Ridge(), Whole().train_dataloader(), trainings=1)


def test_a_validation_step_that_cannot_run_is_named():
    class Validating(Ridge):
        def validation_step(self, batch):
            raise AssertionError

    with pytest.warns(UserWarning, match="`validation_step` will not run"):
        short_tune(Validating(), ridge_data(), trainings=1, callbacks=L.Callback())


def test_a_training_reads_no_upper_batches():
    class Counted(TensorDataset):
        def __getitem__(self, index):
            reads.append(index)
            return super().__getitem__(index)

    reads = []
    data = {"upper": DataLoader(Counted(*VALIDATION), 110), "lower": DataLoader(TensorDataset(*TRAIN), 1)}
    short_tune(Ridge(), data, max_steps=90, trainings=1)
    assert len(reads) < 15 * 110


def test_a_setting_from_numpy_gives_a_checkpoint_that_loads():
    found = short_tune(Ridge(np.float64(0.1)), ridge_data(), trainings=1)
    assert Ridge.load_from_checkpoint(found.checkpoint, weights_only=True).hparams.decay == 0.1
