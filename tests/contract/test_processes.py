"""Two CPU processes on loopback."""

import contextlib
import csv

import pytest
import torch
from lightning.pytorch.strategies import DeepSpeedStrategy, FSDPStrategy
from optuna.trial import TrialState

from lightning_bilevel import SetupError, SineProblem
from tests.contract.two_processes import STEPS, few_shot, outcome, tuned, weighed
from tests.derivatives.test_bounds import Watched
from tests.support import SOLVERS, Regression, Weighted, callback, fit, labelled, python, regression_data, trainer
from tests.weighing.support import BAD

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("processes")]


def launch(folder, strategy):
    with contextlib.chdir(folder):
        finished = python("-m", "tests.contract.two_processes", strategy)
    assert finished.returncode == 0, finished.stderr
    return folder


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    return launch(tmp_path_factory.mktemp("ddp"), "ddp")


def agreed(folder, name):
    """What both ranks ended with, which must be the same bits."""
    first, second = (torch.load(folder / f"{name}-{rank}.pt") for rank in (0, 1))
    torch.testing.assert_close(first, second, rtol=0, atol=0)
    return first


def assert_like_one_process(result, module, steps, data):
    torch.manual_seed(0)
    assert callback(fit(module.double(), steps, data)).switch_steps == result["switches"]
    torch.testing.assert_close(result["state"], module.state_dict(), rtol=0, atol=1e-6)


@pytest.mark.parametrize("name", SOLVERS)
def test_two_processes_end_where_one_does(results, name):
    module = Regression(solver=SOLVERS[name]())
    assert_like_one_process(agreed(results, f"{name}-plain"), module, STEPS, regression_data(8))


@pytest.mark.parametrize("name", SOLVERS)
def test_two_processes_resume_on_the_same_bits(results, name):
    torch.testing.assert_close(agreed(results, f"{name}-resumed"), agreed(results, f"{name}-unbroken"), rtol=0, atol=0)


def test_the_ranks_switch_together_and_one_writes(results):
    result = agreed(results, "sine")
    assert_like_one_process(result, SineProblem(seed=0), 50, None)
    (log,) = results.glob("logs/**/metrics.csv")
    rows = [row for row in csv.DictReader(log.read_text().splitlines()) if row["switch/FRG_to_TMG/feasible"]]
    assert [int(row["step"]) for row in rows] == result["switches"] != []


def test_two_processes_move_a_large_x_as_one_does(results):
    module = Weighted()
    assert_like_one_process(agreed(results, "large"), module, 3 * STEPS, labelled())
    assert module.x.any()


def test_two_processes_keep_bounds_as_one_does(results):
    assert_like_one_process(agreed(results, "bounded"), Watched(), STEPS, regression_data(8))


def test_two_processes_learn_few_shot_tasks_as_one_does(results):
    torch.testing.assert_close(agreed(results, "few-shot"), few_shot(4), rtol=0, atol=1e-8)


def test_label_cleaning_agrees_between_the_ranks_and_writes_one_csv(results):
    assert agreed(results, "cleaning")["state"]["x"].any()
    assert len(agreed(results, "accuracies")) == 3
    assert [path.name for path in results.glob("*.csv")] == ["suspects.csv"]


def test_two_processes_tune_as_one_does_and_write_one_folder(results):
    torch.testing.assert_close(agreed(results, "tuned"), outcome(tuned(8)), rtol=0, atol=1e-5)
    assert [path.name for path in results.glob("tuning/*")] == ["version_0"]
    assert len(list(results.glob("tuning/version_0/events.*"))) == 1


def test_two_processes_search_and_learn_an_ordinary_module_s_values_together(results):
    common, rare = agreed(results, "searched")["values"]["class_weights"]
    assert rare > 2 * common


def test_two_processes_join_a_study_and_are_pruned_together(results):
    assert [TrialState(state).name for state in agreed(results, "unnamed")["states"]] == ["COMPLETE"] * 2 + ["PRUNED"]


def test_two_processes_share_the_scoring_and_hold_the_same_weights(results):
    (first, rows), (second, _) = (torch.load(results / f"weighed-{rank}.pt") for rank in (0, 1))
    torch.testing.assert_close(first, second, rtol=0, atol=0)
    assert first["helped"] and first["weights"][BAD].mean() < 0.5 and rows < 0.7 * weighed()[1]


def test_spawned_processes_report_to_the_pruner(tmp_path):
    assert torch.load(launch(tmp_path, "study_spawned") / "unnamed.pt")["states"][2] == TrialState.PRUNED


@pytest.mark.slow
def test_spawned_processes_tune_as_one_does(tmp_path):
    found = torch.load(launch(tmp_path, "tune_spawned") / "parent.pt")
    torch.testing.assert_close(found, outcome(tuned(8)), rtol=0, atol=1e-5)
    common, rare = torch.load(tmp_path / "searched.pt")["values"]["class_weights"]
    assert rare > 2 * common


def test_the_ranks_fail_together(results):
    assert errors(results, "nan")[0] == errors(results, "nan")[1]
    assert "DivergenceError" in errors(results, "nan")[0]
    peer, own = errors(results, "raise")
    assert "Rank 1 failed with KeyError" in peer
    assert own == "KeyError('only here')"


def errors(folder, name):
    return [torch.load(folder / f"{name}-{rank}.pt") for rank in (0, 1)]


@pytest.mark.slow
def test_ddp_spawn(tmp_path):
    result = agreed(launch(tmp_path, "ddp_spawn"), "spawned")
    assert_like_one_process(result, Regression(), STEPS, regression_data(8))
    torch.testing.assert_close(torch.load("parent.pt"), result["state"], rtol=0, atol=0)


@pytest.mark.parametrize("kind", [FSDPStrategy, DeepSpeedStrategy])
def test_sharded_strategies_are_refused(kind, monkeypatch):
    # Neither can be built without a GPU, so the Trainer only reports having one.
    module = Regression()
    module.trainer = made = trainer(1)
    made.state.fn = "fit"
    monkeypatch.setattr(type(made), "strategy", object.__new__(kind))
    with pytest.raises(SetupError, match=f"{kind.__name__}.*own engine.*ModelParallelStrategy"):
        module.configure_callbacks()
