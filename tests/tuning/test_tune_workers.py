"""Calls that share a study, and the other options that `tune` has from Optuna."""

import multiprocessing
import os
import signal
import time
from functools import partial
from pathlib import Path

import lightning as L
import optuna
import pytest
import torch
from optuna.distributions import CategoricalDistribution
from optuna.samplers import GridSampler, RandomSampler
from optuna.storages import JournalStorage
from optuna.storages.journal import JournalFileBackend

from tests.ordinary_support import RATES, Classifier, Skewed, blobs, brief_tune
from tests.tuning_support import outcomes

pytestmark = pytest.mark.filterwarnings("ignore:.*use of fork")


@pytest.fixture(autouse=True)
def quick(monkeypatch):
    monkeypatch.setattr("lightning_bilevel.tuning.saving._plot", lambda *_: b"")
    monkeypatch.setattr("lightning_bilevel.tuning.study.HEARTBEAT", 0.1)


class Meeting(L.Callback):
    """Holds a worker in one of its trainings until another is there too, and then may kill it."""

    def __init__(self, name, dies, searches):
        self.name, self.dies, self.searches = name, dies, searches

    def on_train_start(self, trainer, module):
        with open(f"{self.name}.txt", "a") as notes:
            print(Path(trainer.default_root_dir).name, file=notes)
        if not self.searches and trainer.default_root_dir.endswith("training_1"):
            return  # No other x is known before that has ended.
        Path(f"{self.name}.here").touch()
        for _ in range(6000):
            if len(list(Path().glob("*.here"))) == 2:
                break
            time.sleep(0.01)
        if self.dies:
            os.kill(os.getpid(), signal.SIGKILL)


def work(name, dies, options):
    torch.manual_seed(0)
    meeting = Meeting(name, dies, "search" in options)
    found = brief_tune(Classifier(lr=0.01), Skewed(), study_name="ours", callbacks=meeting, **options)
    torch.save({"trainings": list(map(vars, found.trainings)), "state": found.module.state_dict()}, f"{name}.pt")


def two_workers(dies=False, **options):
    context = multiprocessing.get_context("fork")
    workers = [context.Process(target=work, args=(name, dies and name == "b", options)) for name in "ab"]
    for worker in workers:
        worker.start()
    for worker in workers:
        worker.join(180)
        worker.kill()
    assert [worker.exitcode for worker in workers] == [0, -signal.SIGKILL if dies else 0]
    return [Path(f"{name}.txt").read_text().split() for name in "ab"]


def stored(storage=None):
    storage = storage or JournalStorage(JournalFileBackend("tuning/ours/study.log"))
    return optuna.load_study(study_name="ours", storage=storage)


@pytest.mark.parametrize(
    "options",
    [{"learn": ["class_weights"]}, {"learn": ["class_weights"], "search": RATES, "storage": "sqlite:///tune.db"}],
)
def test_two_processes_share_the_trainings_and_the_learned_values(options):
    first, second = two_workers(trainings=7, max_steps=40, **options)
    searched = [name for name in first + second if "check" not in name]
    assert first and second and len(searched) == len(set(searched)) == 5
    one, other = torch.load("a.pt"), torch.load("b.pt")
    assert one["trainings"] == other["trainings"] and len(one["trainings"]) == 7
    torch.testing.assert_close(one["state"], other["state"], rtol=0, atol=0)
    assert len({tuple(training["values"].values()) for training in one["trainings"]}) == 5
    weights = stored(options.get("storage")).best_trial.user_attrs
    assert weights["class_weights[1]"] > 2 * weights["class_weights[0]"]


def test_a_killed_worker_loses_only_its_own_training(monkeypatch):
    monkeypatch.setattr("lightning_bilevel.tuning.study.GRACE", 3.0)
    first, (lost,) = two_workers(dies=True, trainings=4, search=RATES, sampler=RandomSampler(0))
    trainings, trials = torch.load("a.pt")["trainings"], stored().trials
    assert len(first) == len(trainings) == 4 and trainings[0]["values"] == {"lr": 0.01}
    assert trials[int(lost.rpartition("_")[2]) - 1].state.name == "FAIL"
    assert sum(trial.state.name == "COMPLETE" for trial in trials) == 4


def test_a_worker_that_another_beats_to_a_training_takes_the_next_and_wastes_no_trial(monkeypatch):
    call, ask = partial(brief_tune, Classifier(), Skewed(), search=RATES, study_name="ours"), optuna.Study.ask

    def late(study):
        monkeypatch.setattr("optuna.Study.ask", ask)
        call(trainings=1)
        return ask(study)

    monkeypatch.setattr("optuna.Study.ask", late)
    found = call(trainings=2)
    assert [trial.state.name for trial in found.study.trials] == ["COMPLETE"] * 2
    assert found.trainings[0].values != found.trainings[1].values


def test_a_worker_on_another_machine_needs_nothing_but_the_storage():
    call = partial(brief_tune, Classifier(), Skewed(), learn=["class_weights"], study_name="ours")
    alone, storage = call(trainings=3), optuna.storages.InMemoryStorage()
    call(trainings=2, storage=storage, default_root_dir="there")
    Path("there").rename("out of reach")
    found = call(trainings=3, storage=storage, default_root_dir="here")
    assert found.trainings == alone.trainings
    assert len(stored(storage).trials) == 3


def test_a_study_s_name_stays_inside_the_folder_and_the_storage_s_url_stays_out_of_it():
    for name in ("../../out", ".."):
        found = brief_tune(Classifier(), Skewed(), trainings=1, study_name=name)
        assert (Path(found.folder).resolve().parent, found.study.study_name) == (Path("tuning").resolve(), name)
    call = partial(brief_tune, Classifier(), Skewed(), storage="sqlite:///secret.db")
    first, second = call(trainings=1), call(trainings=2, resume=True)
    assert (first.folder, first.study.study_name) == (second.folder, second.study.study_name)
    assert not any(b"secret" in path.read_bytes() for path in Path("tuning").rglob("*") if path.is_file())


def test_no_training_starts_after_the_timeout():
    found = brief_tune(Classifier(), Skewed(), trainings=50, timeout=0)
    assert outcomes(found) == ["start"] and "time was up" in found.reason


def test_a_pruned_training_stops_early_and_is_no_failure():
    class Steps(L.Callback):
        def on_train_end(self, trainer, _):
            steps.append(trainer.global_step)

    steps, pruner = [], optuna.pruners.MedianPruner(n_startup_trials=1)
    options = {"search": RATES, "learn": ["class_weights"], "sampler": GridSampler({"lr": [1e-4]}), "pruner": pruner}
    (data := Skewed()).train = blobs(640, 0.5, 0)
    found = brief_tune(Classifier(), data, max_steps=60, trainings=4, callbacks=Steps(), **options)
    assert outcomes(found) == ["start", "pruned"] and "every value of the sampler" in found.reason
    assert steps[0] == 60 > steps[1]
    assert [(trial.state.name, len(trial.intermediate_values)) for trial in found.study.trials] == [
        ("COMPLETE", 6),
        ("PRUNED", steps[1] // 10),
    ]


def test_a_start_outside_the_space_does_not_confuse_the_user_s_sampler():
    search = {"width": CategoricalDistribution([4, 16])}
    found = brief_tune(Classifier(), Skewed(), trainings=4, search=search, sampler=optuna.samplers.BruteForceSampler())
    assert sorted(training.values["width"] for training in found.trainings) == [4, 8, 16]
    assert sorted(trial.params["width"] for trial in found.study.trials) == [4, 16]


class Activated(Classifier):
    def __init__(self, activation=None, shape=(8,)):
        super().__init__(width=shape[0])
        self.net[2] = activation or torch.nn.Identity()

    def on_train_start(self):
        if isinstance(self.net[2], torch.nn.Sigmoid):
            raise optuna.TrialPruned


def test_choices_may_be_objects_and_a_module_may_prune_itself():
    choices = [torch.nn.Tanh(), torch.nn.Sigmoid()]
    search = {"activation": CategoricalDistribution(choices), "shape": CategoricalDistribution([(8,), (16,)])}
    call = partial(brief_tune, Activated, Skewed(), search=search, resume=True)
    call(trainings=2)
    found = call(trainings=5)
    tried = {(training.values["activation"], training.values["shape"]): training for training in found.trainings}
    assert tried.keys() == {(None, (8,)), *((choice, (width,)) for choice in choices for width in (8, 16))}
    assert tried[choices[1], (8,)].outcome == "pruned"
    assert sum(trial.state.name == "PRUNED" for trial in found.study.trials) == 2
