"""Each of Lightning's callbacks, Tuner methods and Trainer flags works, or is refused at the start."""

import inspect
import re
import threading
from contextlib import nullcontext
from datetime import timedelta
from pathlib import Path

import lightning as L
import pytest
import torch
from lightning.pytorch import callbacks as C
from lightning.pytorch.loggers import CSVLogger
from lightning.pytorch.tuner import Tuner
from torch import nn

from lightning_bilevel import (
    LearnedWeightDecay,
    ReportCallback,
    SetupError,
    SourceMixture,
    SourceMixtureDataModule,
    certify,
    refit,
    tune,
)
from tests.labels.support import linear, noisy_blobs
from tests.support import REPOSITORY, Regression, Trace, fit, flat, regression_data, samples, trainer

pytestmark = pytest.mark.usefixtures("brief")


def mixture():
    data = SourceMixtureDataModule({"a": samples(16, 1), "b": samples(16, 2)}, samples(16, 0), batch_size=8)
    return SourceMixture(nn.Linear(4, 1), ["a", "b"], loss=nn.functional.mse_loss), data


JOBS = {
    "plain": lambda: (Regression(), regression_data()),
    "decay": lambda: (LearnedWeightDecay(Regression().net, nn.functional.mse_loss, "layer"), regression_data()),
    "mixture": mixture,
    "cleaning": lambda: (linear(report_accuracies=False), noisy_blobs()[0]),
}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("job", JOBS)
def test_callbacks_that_only_watch_change_nothing(job):
    ends = []
    watchers = [
        C.DeviceStatsMonitor(cpu_stats=False),
        C.EarlyStopping("bilevel/upper_loss", patience=9),
        C.LambdaCallback(on_train_end=lambda *_: ends.append(True)),
        C.LearningRateMonitor("step"),
        C.ModelSummary(),
        C.OnExceptionCheckpoint("."),
        C.SpikeDetection(atol=1e9),
        C.ThroughputMonitor(lambda _: 8),
        C.Timer(timedelta(hours=1)),
        C.TQDMProgressBar(),
    ]
    flags = {
        "logger": CSVLogger("."),
        "log_every_n_steps": 1,
        "enable_progress_bar": True,
        "enable_checkpointing": True,
    }
    flags |= {"detect_anomaly": True, "profiler": "simple", "reload_dataloaders_every_n_epochs": 1, "benchmark": False}
    results = []
    for callbacks, options in ((watchers, flags), ([], {})):
        torch.manual_seed(0)
        module, data = JOBS[job]()
        fit(module, 7, data, *callbacks, **options)
        results.append(flat(module))
    assert ends and results[0].equal(results[1])


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("job", JOBS)
def test_weight_averaging_and_pruning_take_effect(job):
    module, data = JOBS[job]()
    with pytest.raises(SetupError, match="WeightAveraging cannot") if job == "cleaning" else nullcontext():
        fit(module, 6, data, C.WeightAveraging(), trace := Trace())
        torch.testing.assert_close(flat(module), torch.stack(trace.points).mean(0))
    module, data = JOBS[job]()
    layer = next(layer for layer in module.modules() if isinstance(layer, nn.Linear))
    pruning = C.ModelPruning("l1_unstructured", [(layer, "weight")], amount=lambda epoch: 0.5 * (epoch == 0))
    fit(module, 8, data, pruning, report=True)
    assert (layer.weight == 0).float().mean() == 0.5


@pytest.mark.parametrize(
    "callback", [C.StochasticWeightAveraging(0.1), C.LearningRateFinder(), C.GradientAccumulationScheduler({1: 2})]
)
def test_the_rest_is_refused_before_any_step(callback):
    with pytest.raises(SetupError, match=f"{type(callback).__name__} cannot run with a bilevel solver"):
        fit(module := Regression(), 5, regression_data(), callback)
    assert module.solver_state is None


@pytest.mark.filterwarnings("ignore")
def test_the_tuner_scales_the_batch_and_refuses_to_find_a_rate():
    module, data = Regression(), regression_data()
    size = Tuner(made := trainer(3)).scale_batch_size(module, datamodule=data, max_trials=2, steps_per_trial=2)
    assert data.batch_size == size > 2 and flat(module).equal(flat(Regression()))
    made.fit(module, data)
    assert module.solver_state.steps == 3
    with pytest.raises(SetupError, match="lr_find"):
        Tuner(trainer(3)).lr_find(module, datamodule=data)


def test_the_table_in_the_manual_names_every_callback_and_flag():
    text = (REPOSITORY / "docs/callbacks-and-flags.md").read_text("utf-8")
    names = {*C.__all__, *inspect.signature(L.Trainer).parameters, "lr_find", "scale_batch_size"}
    assert names - set(re.findall(r"\w+", text)) == set()


@pytest.mark.parametrize(("flags", "steps"), [({"overfit_batches": 2}, 6), ({"limit_train_batches": 2}, 6)])
def test_overfit_batches_alone_repeats_its_batches(flags, steps):
    seen = set()
    note = C.LambdaCallback(on_train_batch_start=lambda _, __, batch, ___: seen.add(float(batch["lower"][0].sum())))
    fit(Regression(), steps, regression_data(), note, **flags)
    assert len(seen) == flags.get("overfit_batches", steps)


def test_barebones_and_a_fast_run():
    assert fit(Regression(), 3, regression_data(), barebones=True).global_step == 3
    assert fit(Regression(), 3, regression_data(), fast_dev_run=True).global_step == 1


def test_your_callback_sees_the_figures_of_this_step():
    seen = []

    def note(trainer, module, outputs, *_):
        seen.append((float(trainer.callback_metrics["bilevel/lower_loss"]), float(outputs["loss"])))

    first = float(Regression().lower_loss(samples(40, 1).tensors))
    fit(Regression(), 1, regression_data(40), C.LambdaCallback(on_train_batch_end=note))
    assert seen == [(first, first)]


@pytest.mark.parametrize("name", ["bilevel/upper_loss", "mine"])
def test_monitoring_a_value_from_before_the_step_warns(name):
    class Logging(Regression):
        def upper_loss(self, batch):
            self.log("mine", loss := super().upper_loss(batch))
            return loss

    with pytest.warns(UserWarning, match=f"monitors {name}, which is measured before"):
        fit(Logging(), 2, regression_data(), C.ModelCheckpoint(".", monitor=name), enable_checkpointing=True)


@pytest.mark.parametrize("own", [[], [ReportCallback()]])
def test_the_last_checkpoint_comes_before_a_report_that_fails(own, messages, monkeypatch):
    def examine(*_):
        raise ZeroDivisionError(f"saved {torch.load('last.ckpt')['global_step']}")

    monkeypatch.setattr("lightning_bilevel.callbacks.report.examine", examine)
    saver = C.ModelCheckpoint(".", save_last=True, every_n_train_steps=2)
    fit(Regression(), 3, regression_data(), saver, *own, report=True, enable_checkpointing=True)
    assert "The closing report failed: ZeroDivisionError: saved 3" in messages.getvalue()


def test_what_fit_accepts_can_be_copied():
    data, plain = regression_data(), Regression()
    module = torch.compile(inner := Regression(), backend="eager")
    with Path("notes.txt").open("w") as inner.notes:
        inner.lock = threading.Lock()
        for each in (module, plain):
            trainer(2).fit(each, data)
        before = flat(inner)
        assert flat(refit(module, data)).equal(flat(refit(plain, data)))
        assert tune(module, data, max_steps=2, trainings=1, logger=False).module.lock is inner.lock
        batches = [data.upper.tensors], [data.lower.tensors]
        assert certify(module, *batches, max_iterations=2).feasibility > 0
    assert flat(inner).equal(before)


def test_a_complex_parameter_is_refused_for_what_it_is():
    module = Regression()
    module.phase = nn.Parameter(torch.ones(2, dtype=torch.cfloat))
    with pytest.raises(SetupError, match=r"phase is torch\.complex64.*view_as_real"):
        fit(module, 1, regression_data())
