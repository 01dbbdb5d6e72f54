"""`tune` keeps the Trainer's promises, and its own."""

import csv
import gc
import weakref
from functools import partial
from pathlib import Path

import fsspec
import lightning as L
import pytest
import torch
from lightning.pytorch.callbacks import EarlyStopping, LearningRateMonitor, ModelCheckpoint
from lightning.pytorch.loggers import CSVLogger
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch.utils.data import DataLoader, TensorDataset

from lightning_bilevel import AdaptiveTPHSD, BilevelDataModule, LowerOnly, SineProblem, tune
from lightning_bilevel.cli import main
from tests.support import Regression, regression_data, samples
from tests.tuning_support import TRAIN, VALIDATION, Ridge, losses, quiet_tune, ridge_data

short_tune = partial(quiet_tune, max_steps=10, trainings=4)


@pytest.fixture(autouse=True)
def no_plot(request, monkeypatch):
    if "plot" not in request.node.name:
        monkeypatch.setattr("lightning_bilevel.tuning.publishing._plot", lambda *_: b"")


class Count(L.Callback):
    """Counts the trainings, and pulls the plug in one of them."""

    def __init__(self, fail_in=None):
        self.fail_in, self.trainings = fail_in, 0

    def on_train_batch_end(self, trainer, *_):
        self.trainings += trainer.global_step == 5
        if self.trainings == self.fail_in:
            raise InterruptedError


def interrupt(module, data, training, **options):
    with pytest.raises(InterruptedError):
        short_tune(module, data, callbacks=Count(training), **options)


def own_generators():
    return {
        level: DataLoader(samples(24, seed), 8, shuffle=True, generator=torch.Generator().manual_seed(seed))
        for seed, level in enumerate(("upper", "lower"))
    }


def shuffled():
    return DataLoader(samples(24, 0), 8, shuffle=True)


@pytest.mark.parametrize(
    ("data", "training", "root"),
    [(regression_data, 1, "a"), (regression_data, 3, "memory://a[1]"), (own_generators, 2, "a[1]"), (shuffled, 4, "a")],
)
def test_an_interrupted_tuning_goes_on_and_ends_the_same(data, training, root, messages):
    build = partial(Regression, dropout=0.2, batch_norm=True)
    unbroken = short_tune(build(), data(), default_root_dir="unbroken")
    interrupt(build(), data(), training, default_root_dir=root)
    torch.manual_seed(5)
    resumed = short_tune(build(), data(), default_root_dir=root, callbacks=[count := Count()])
    assert count.trainings == len(unbroken.trainings) - training + 1
    assert resumed.trainings == unbroken.trainings
    torch.testing.assert_close(resumed.module.state_dict(), unbroken.module.state_dict(), rtol=0, atol=0)
    assert ("Continuing the tuning" in messages.getvalue()) == (training > 1)
    system, path = fsspec.core.url_to_fs(resumed.checkpoint)
    assert system.isfile(path)
    assert not Path("memory:").exists()


def test_an_interruption_between_the_checkpoint_and_the_state_loses_no_earlier_training(monkeypatch):
    unbroken = short_tune(Ridge(), ridge_data(), default_root_dir="unbroken", callbacks=[Count()])
    with monkeypatch.context() as patch:
        folder = "lightning_bilevel.tuning.folder.Folder"
        patch.setattr(f"{folder}.promote", lambda self, index: index / (1 - index))
        with pytest.raises(ZeroDivisionError):
            short_tune(Ridge(), ridge_data(), callbacks=[Count()])
    assert short_tune(Ridge(), ridge_data(), callbacks=[count := Count()]).trainings == unbroken.trainings
    assert count.trainings == 2


class Changeable(Ridge):
    extra = 0.0

    def lower_loss(self, batch):  # The term is zero at y's start.
        return super().lower_loss(batch) + self.extra * (self.y - 0.1).square().sum()


def test_another_job_is_never_taken_for_the_interrupted_one():
    def solver(rate):
        return LowerOnly(lambda parameters: torch.optim.SGD(parameters, rate))

    def build(rate=0.1, **attributes):
        module = Changeable(solver=solver(rate))
        vars(module).update(attributes)
        return module

    other_start = build()
    other_start.y.data[0] = 0.2
    other_data = BilevelDataModule(
        TensorDataset(*VALIDATION), TensorDataset(TRAIN[0], TRAIN[1].flip(0)), steps_per_epoch=20
    )
    interrupt(build(), ridge_data(), 2)
    for module, data, options, trainings in [
        (build(extra=0.1), ridge_data(), {}, 2),
        (build(rate=0.05), ridge_data(), {}, 2),
        (other_start, ridge_data(), {}, 2),
        (build(), other_data, {}, 2),
        (build(), ridge_data(), {"max_steps": 11}, 2),
        (build(), ridge_data(), {}, 1),
    ]:
        short_tune(module, data, trainings=2, callbacks=[count := Count()], **options)
        assert count.trainings == trainings


def test_a_finished_tuning_is_run_again_unless_it_gets_more_trainings():
    counts = [Count() for _ in range(3)]
    first, again, longer = (
        short_tune(Ridge(), ridge_data(), trainings=n, callbacks=[count])
        for n, count in zip((2, 2, 3), counts, strict=True)
    )
    assert [count.trainings for count in counts] == [2, 2, 1]
    assert first.folder != again.folder == longer.folder
    assert longer.trainings[:2] == first.trainings


def test_a_damaged_state_means_a_new_start():
    interrupt(Ridge(), ridge_data(), 3)
    Path("tuning/version_0/state.pt").write_bytes(b"PK")
    assert short_tune(Ridge(), ridge_data(), callbacks=[Count()]).folder.endswith("version_1")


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

    found = tune(Named(), ridge_data(), max_steps=10, trainings=3, accelerator="cpu")
    assert capsys.readouterr().err.count("\n") == 1  # One bar.
    assert str(found) in messages.getvalue()
    assert f"{name}: {found.module.decay():.4g}" in str(found)
    folder = Path(found.folder)
    header, *rows = csv.reader((folder / "trainings.csv").read_text().splitlines())
    assert header[-1] == f"'{name}"
    assert [float(row[2]) for row in rows] == losses(found)
    assert (folder / "tuning.png").read_bytes().startswith(b"\x89PNG")
    events = EventAccumulator(found.folder).Reload()
    assert [event.value for event in events.Scalars("tune/upper_loss")] == pytest.approx(losses(found))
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
