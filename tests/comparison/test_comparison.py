"""`compare`."""

import csv
from pathlib import Path
from unittest.mock import patch

import lightning as L
import pytest

from benchmarks.solvers.hard import CASES, Formula
from lightning_bilevel import MEHA, SOBA, TPHSD, AdaptiveTPHSD, SetupError, SineProblem, compare
from lightning_bilevel.comparison.search import search
from tests.support import Regression, regression_data


def race(problem=SineProblem, data=None, plots=False, **options):
    options = {"seeds": 1, "max_steps": 10, "progress_bar": False, "accelerator": "cpu", **options}
    if plots:
        return compare(problem, data, **options)
    with patch("lightning_bilevel.comparison.race.write_plots"):
        return compare(problem, data, **options)


def rows(name):
    return list(csv.DictReader(Path("comparison", name).read_text(encoding="utf-8").splitlines()))


def test_solvers_share_each_seeds_start_and_everything_is_written():
    found = race(solvers={"=a|$_$": AdaptiveTPHSD(), "b": TPHSD()}, seeds=2, max_steps=40, plots=True)
    starts = [run.values("bilevel/upper_loss")[0] for run in found.runs]
    assert starts[0] == starts[2] != starts[1] == starts[3]
    assert found.runs[0].switch_steps
    assert [row["solver"] for row in rows("results.csv")] == ["'=a|$_$", "'=a|$_$", "b", "b"]
    assert float(rows("results.csv")[2]["val/gap"]) == found.runs[2].final["val/gap"]
    assert r"=a\|\$\_\$" in Path("comparison/summary.md").read_text()
    assert all(Path("comparison", name).read_bytes().startswith(b"\x89PNG") for name in ("steps.png", "time.png"))
    assert len(list(Path("comparison/tensorboard").glob("*/seed_*/events*"))) >= 4


def test_a_solver_that_diverges_is_a_row_that_says_so():
    found = race(Regression, regression_data(), solvers=[SOBA(lower_step=1e4), SOBA()], max_steps=30, plots=True)
    assert [(row["solver"], row["outcome"]) for row in rows("results.csv")] == [
        ("SOBA-1", "diverged"),
        ("SOBA-2", "finished"),
    ]
    assert "1 of 1 diverged" in str(found)


def test_finished_runs_survive_an_interruption_but_not_a_change_of_the_problem():
    solvers = [TPHSD(), MEHA()]
    with patch.object(MEHA, "step", side_effect=KeyboardInterrupt), pytest.raises((KeyboardInterrupt, SystemExit)):
        race(solvers=solvers)
    (finished,) = rows("results.csv")
    with patch.object(TPHSD, "step", side_effect=AssertionError("ran again")):
        race(solvers=solvers)
        assert [rows("results.csv")[0], rows("results.csv")[1]["solver"]] == [finished, "MEHA"]
        with pytest.raises(AssertionError, match="ran again"):
            race(lambda: SineProblem(c=3), solvers=solvers)


class Clamp(L.Callback):
    def __init__(self, limit):
        self.limit = limit

    def on_train_batch_end(self, trainer, module, *_):
        module.y.data.clamp_(-self.limit, self.limit)


def test_a_run_is_not_reused_under_other_callbacks_or_options(messages):
    results = []
    for limit, options in [(100.0, {}), (0.01, {}), (100.0, {"precision": "64-true"}), (100.0, {})]:
        assert "were read" not in messages.getvalue()
        results.append(race(solvers=[TPHSD()], callbacks=[Clamp(limit)], **options).runs[0].final)
    assert results[1] != results[0] == results[3]
    assert "1 finished runs were read" in messages.getvalue()


def test_the_papers_rule_rewards_an_infeasible_point_and_the_other_does_not():
    problem = Formula(lambda x, y: (y - 3) ** 2 + (x + 3) ** 2, CASES["kinks"].lower, x=1, y=0)
    options = {"solvers": [TPHSD()], "search_grid": [1e-3, 0.3], "search_steps": 30, "max_steps": 30}
    paper, feasible = (race(problem, search=rule, **options).runs[0].final for rule in ("paper", "feasible"))
    assert len(rows("search.csv")) == 4
    assert paper["bilevel/upper_loss"] < 18 / 2  # No feasible point is below 18.
    assert paper["bilevel/feasibility"] > 3
    assert feasible["bilevel/feasibility"] < 0.1


@pytest.mark.parametrize("trials", [30, 64])
def test_the_search_keeps_to_its_budget_and_finds_the_bottom_of_a_bowl(trials):
    tried = []

    def judge(solver):
        tried.append((solver.upper_step, solver.lower_step))
        return abs(solver.upper_step - 7) + abs(solver.lower_step - 2)

    best = search(SOBA(momentum=0.5), [float(n) for n in range(1, 9)], trials, judge)
    assert (best.upper_step, best.lower_step, best.momentum) == (7, 2, 0.5)
    assert len(tried) == len(set(tried)) == trials


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"solvers": [TPHSD]}, "`solvers` got"),
        ({"seeds": 0}, "`seeds` got 0"),
        ({"search": "best"}, "`search` got 'best'"),
        ({"devices": 2}, "one device"),
        ({"metrics": ["val/gpa"]}, "`metrics` got.*val/gap"),
        ({"problem": dict}, "`problem` got"),
    ],
)
def test_mistakes(options, message):
    with pytest.raises(SetupError, match=message):
        race(**options)
