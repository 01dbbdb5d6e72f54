"""A tuning goes on exactly if it is asked to, and otherwise starts anew."""

from functools import partial
from pathlib import Path

import fsspec
import lightning as L
import optuna
import pytest
import torch
from optuna.distributions import FloatDistribution
from torch.utils.data import DataLoader

from lightning_bilevel import L1, SetupError
from tests.ordinary_support import RATES, Classifier, Skewed, brief_tune
from tests.support import Regression, Weighted, labelled, regression_data, samples
from tests.tuning_support import Ridge, quiet_tune, ridge_data

short_tune = partial(quiet_tune, max_steps=10, trainings=4)


@pytest.fixture(autouse=True)
def no_plot(monkeypatch):
    monkeypatch.setattr("lightning_bilevel.tuning.saving._plot", lambda *_: b"")


class Count(L.Callback):
    """Counts the trainings, and pulls the plug in one of them."""

    def __init__(self, failing=None):
        self.trainings, self.failing = 0, failing

    def on_train_batch_end(self, trainer, *_):
        self.trainings += trainer.global_step == 5
        if self.trainings == self.failing:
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
    return dict.fromkeys(("upper", "lower"), DataLoader(samples(24, 0), 8, shuffle=True))


@pytest.mark.parametrize(
    ("data", "training", "root"),
    [(regression_data, 1, "a"), (regression_data, 3, "memory://a[1]"), (own_generators, 2, "a[1]"), (shuffled, 4, "a")],
)
def test_an_interrupted_tuning_goes_on_and_ends_the_same(data, training, root, messages):
    build = partial(Regression, dropout=0.2, batch_norm=True)
    unbroken = short_tune(build(), data(), default_root_dir="unbroken")
    interrupt(build(), data(), training, default_root_dir=root)
    torch.manual_seed(5)
    resumed = short_tune(build(), data(), default_root_dir=root, callbacks=[count := Count()], resume=True)
    assert count.trainings == len(unbroken.trainings) - training + 1
    assert resumed.trainings == unbroken.trainings
    torch.testing.assert_close(resumed.module.state_dict(), unbroken.module.state_dict(), rtol=0, atol=0)
    for said in ("run the same call with `resume=True`", "Continuing the tuning"):
        assert (said in messages.getvalue()) == (training > 1)
    system, path = fsspec.core.url_to_fs(resumed.checkpoint)
    assert system.isfile(path)
    assert not Path("memory:").exists()


def test_a_crash_between_the_record_and_the_trial_s_end_loses_nothing(monkeypatch):
    unbroken = short_tune(Ridge(), ridge_data(), default_root_dir="unbroken")
    with monkeypatch.context() as changes, pytest.raises(ZeroDivisionError):
        changes.setattr("optuna.Study.tell", lambda *_, **__: 1 / 0)
        short_tune(Ridge(), ridge_data())
    resumed = short_tune(Ridge(), ridge_data(), callbacks=[count := Count()], resume=True)
    assert (resumed.trainings, count.trainings) == (unbroken.trainings, 3)
    assert {trial.state.name for trial in resumed.study.trials} == {"COMPLETE"}


def test_a_new_call_starts_anew_and_its_advice_on_the_unfinished_one_is_true(messages):
    interrupt(Ridge(), ridge_data(), 3)
    before = Path("tuning/version_0/study.log").read_bytes()
    assert short_tune(Ridge(), ridge_data(), callbacks=[count := Count()]).folder.endswith("version_1")
    assert (count.trainings, Path("tuning/version_0/study.log").read_bytes()) == (4, before)
    short_tune(Ridge(), ridge_data(), trainings=1)
    assert messages.getvalue().count("is unfinished. To continue that, pass `study_name='version_0'`") == 1
    assert "version_1 is unfinished" not in messages.getvalue()


def test_the_vectors_of_a_large_x_lie_in_files_and_a_folder_may_be_moved():
    data = labelled(400)
    unbroken = short_tune(Weighted(), data, trainings=3, default_root_dir="unbroken")
    short_tune(Weighted(), data, trainings=2, default_root_dir="first")
    Path("first").rename("moved")
    assert Path("moved/tuning/version_0/training_1.pt").exists()
    assert (
        short_tune(Weighted(), data, trainings=3, default_root_dir="moved", resume=True).trainings == unbroken.trainings
    )


JOINT = {"learn": ["class_weights"], "search": RATES}


@pytest.mark.parametrize("sampler", [lambda: None, partial(optuna.samplers.TPESampler, seed=0)])
def test_a_search_goes_on_with_the_same_objects_and_ends_the_same(sampler):
    run = partial(brief_tune, Classifier(), Skewed(), trainings=4, **JOINT)
    unbroken = run(default_root_dir="unbroken", sampler=sampler())
    with pytest.raises(InterruptedError):
        run(callbacks=Count(4), sampler=sampler())
    resumed = run(callbacks=(count := Count()), sampler=sampler(), resume=True)
    assert (count.trainings, resumed.trainings, resumed.values) == (1, unbroken.trainings, unbroken.values)
    torch.testing.assert_close(resumed.module.state_dict(), unbroken.module.state_dict(), rtol=0, atol=0)


def test_another_space_other_names_another_metric_and_another_storage_are_refused():
    call = partial(brief_tune, Classifier(), Skewed(), trainings=1, resume=True, **JOINT)
    call()
    before = Path("tuning/version_0/study.log").read_bytes()
    for change, said in [
        ({"search": {"lr": FloatDistribution(1e-4, 0.2)}}, "its `search` is"),
        ({"learn": ()}, "its `learn` is"),
        ({"monitor": "train_loss"}, "its `monitor` is 'val_loss'"),
        ({"monitor": "val_loss", "mode": "max"}, "its `mode` is 'min'"),
        ({"storage": optuna.storages.InMemoryStorage()}, "another storage"),
    ]:
        with pytest.raises(SetupError, match=said):
            call(**change)
    assert Path("tuning/version_0/study.log").read_bytes().startswith(before)
    assert len(call().trainings) == 1


class Planted:
    def __reduce__(self):
        return open, ("ran", "w")


def test_the_best_weights_come_back_without_running_code_or_else_are_trained_again(messages):
    call = partial(brief_tune, Classifier(), Skewed(), trainings=2, resume=True, **JOINT)
    first = call()
    path = Path(first.folder, f"training_{first.best + 1}.ckpt")
    torch.save(torch.load(path) | {"hyper_parameters": {"activation": torch.nn.ReLU, "other": Planted()}}, path)
    for trainings in (0, 1):
        again = call(callbacks=(count := Count()))
        torch.testing.assert_close(again.module.state_dict(), first.module.state_dict(), rtol=0, atol=0)
        assert (count.trainings, again.score, "run again" in messages.getvalue()) == (trainings, first.score, trainings)
        path.write_bytes(b"PK")
    assert not Path("ran").exists()
    assert Classifier.load_from_checkpoint(again.checkpoint).hparams.lr == first.values["lr"]


def test_an_extension_keeps_what_was_reported_and_a_proximal_term_does_not_stop_it():
    class Sparse(Ridge):
        def proximal_terms(self):
            return [L1(self.y, 0.01)]

    data = ridge_data()
    before = Path(short_tune(Sparse(), data, trainings=1).checkpoint).read_bytes()
    assert short_tune(Sparse(), data, trainings=2, resume=True).folder.endswith("version_0")
    assert Path("tuning/version_0/after_1_trainings/best.ckpt").read_bytes() == before


def test_the_advice_on_how_to_get_a_verdict_is_true():
    call = partial(brief_tune, Classifier(lr=1e-3), Skewed(), search=RATES, resume=True)
    assert call(trainings=3).verdict.endswith("That takes `trainings=6`.")
    assert call(trainings=6).helped is not None
