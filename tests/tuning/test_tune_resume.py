"""A tuning goes on exactly, or starts anew and says so."""

import os
from contextlib import nullcontext
from functools import partial
from pathlib import Path
from unittest.mock import patch

import fsspec
import lightning as L
import optuna
import pytest
import torch
from lightning.pytorch.callbacks import EarlyStopping
from torch.utils.data import DataLoader, TensorDataset

from lightning_bilevel import L1, BilevelDataModule, LowerOnly
from tests.ordinary_support import RATES, Classifier, Skewed, brief_tune
from tests.support import Regression, regression_data, samples
from tests.tuning_support import TRAIN, VALIDATION, Ridge, quiet_tune, ridge_data

short_tune = partial(quiet_tune, max_steps=10, trainings=4)


@pytest.fixture(autouse=True)
def no_plot(monkeypatch):
    monkeypatch.setattr("lightning_bilevel.tuning.saving._plot", lambda *_: b"")


class Count(L.Callback):
    """Counts the trainings, and pulls the plug in one of them. An argument for that would make it another job."""

    def __init__(self):
        self.trainings = 0

    def on_train_batch_end(self, trainer, *_):
        self.trainings += trainer.global_step == 5
        if str(self.trainings) == os.environ.get("FAIL_IN"):
            raise InterruptedError


def interrupt(module, data, training, **options):
    with pytest.raises(InterruptedError), patch.dict(os.environ, FAIL_IN=str(training)):
        short_tune(module, data, callbacks=Count(), **options)


def own_generators():
    return {
        level: DataLoader(samples(24, seed), 8, shuffle=True, generator=torch.Generator().manual_seed(seed))
        for seed, level in enumerate(("upper", "lower"))
    }


def shuffled():
    return DataLoader(samples(24, 0), 8, shuffle=True)


@pytest.mark.filterwarnings("ignore:One loader feeds")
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
    with monkeypatch.context() as changes:
        folder = "lightning_bilevel.tuning.folder.Folder"
        changes.setattr(f"{folder}.promote", lambda self, index: index / (1 - index))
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


JOINT = {"learn": ["class_weights"], "search": RATES}


@pytest.mark.parametrize("sampler", [lambda: None, partial(optuna.samplers.TPESampler, seed=0, n_startup_trials=2)])
def test_a_search_goes_on_with_the_same_objects_and_ends_the_same(sampler):
    run = partial(brief_tune, Classifier(), Skewed(), trainings=4, **JOINT)
    unbroken = run(default_root_dir="unbroken", sampler=sampler())
    with pytest.raises(InterruptedError), patch.dict(os.environ, FAIL_IN="4"):
        run(callbacks=Count(), sampler=sampler())
    resumed = run(callbacks=(count := Count()), sampler=sampler())
    assert (count.trainings, resumed.trainings, resumed.values) == (1, unbroken.trainings, unbroken.values)
    torch.testing.assert_close(resumed.module.state_dict(), unbroken.module.state_dict(), rtol=0, atol=0)


SETTINGS = {"late": 0.0}


class Late(Classifier):
    def training_step(self, batch, batch_idx):
        return super().training_step(batch, batch_idx) * (1 + SETTINGS["late"] * (self.global_step > 5))


def other_row():
    (data := Skewed()).train.tensors[0][-1, -1] += 1e-3
    return {"data": data}


def other_code():
    def training_step(self, batch, batch_idx):
        return Classifier.training_step(self, batch, batch_idx) * (1 + (self.global_step > 5))

    return {"patch": patch.object(Late, "training_step", training_step)}


@pytest.mark.parametrize(
    ("change", "said"),
    [
        (dict, "Continuing"),
        (other_row, "differs in the data"),
        (other_code, "differs in the module's code"),
        (lambda: {"patch": patch.dict(SETTINGS, late=1.0)}, "SETTINGS"),
        (lambda: {"learn": {"class_weights": (0.5, 2)}}, "`learn`, `search` or `monitor`"),
        (lambda: {"search": {"lr": optuna.distributions.FloatDistribution(1e-4, 0.2)}}, "`learn`, `search` or"),
        (lambda: {"callbacks": EarlyStopping("val_loss", patience=9)}, "differs in the callbacks"),
        (lambda: {"gradient_clip_val": 100.0}, "differs in the Trainer's options"),
    ],
)
def test_any_change_starts_anew_and_is_named(change, said, messages):
    call = {"module": Late(), "data": Skewed(), "callbacks": EarlyStopping("val_loss"), **JOINT}
    first, changed = brief_tune(**call, trainings=1), change()
    with changed.pop("patch", nullcontext()):
        second = brief_tune(**call | changed, trainings=2)
    assert said in messages.getvalue()
    assert (first.folder == second.folder) == (change is dict)


def test_an_extension_keeps_what_was_reported_and_a_proximal_term_does_not_stop_it():
    class Sparse(Ridge):
        def proximal_terms(self):
            return [L1(self.y, 0.01)]

    data = ridge_data()
    before = Path(short_tune(Sparse(), data, trainings=1).checkpoint).read_bytes()
    assert short_tune(Sparse(), data, trainings=2).folder.endswith("version_0")
    assert Path("tuning/version_0/after_1_trainings/best.ckpt").read_bytes() == before


def test_two_calls_at_once_never_share_a_folder():
    class Meanwhile(Count):
        def on_train_end(self, *_):
            if self.trainings == 2 and os.environ.pop("NESTED", None):
                os.environ["INNER"] = short_tune(Ridge(), ridge_data(), callbacks=Meanwhile()).folder

    os.environ["NESTED"] = "yes"
    assert short_tune(Ridge(), ridge_data(), callbacks=Meanwhile()).folder != os.environ["INNER"]
