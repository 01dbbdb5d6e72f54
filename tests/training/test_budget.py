"""The count of gradient evaluations, its bound in a step, and a budget of them."""

import pytest
import torch

from benchmarks.solvers.hard import Formula
from benchmarks.solvers.research import pricing
from lightning_bilevel import BOME, SOBA, AdaptiveTPHSD, GradientBudget, SetupError, SineProblem, certify, compare
from tests.support import SOLVERS, Regression, fit, flat, regression_data

COUNT = "bilevel/gradient_evaluations"


@pytest.mark.parametrize("name", SOLVERS)
def test_the_count_is_that_of_the_backward_passes(name, monkeypatch):
    calls, grad = [], torch.autograd.grad
    monkeypatch.setattr(torch.autograd, "grad", lambda *args, **kwargs: calls.append(1) or grad(*args, **kwargs))
    made = fit(Regression(solver=SOLVERS[name]()), 30, regression_data())
    assert made.callback_metrics[COUNT] == len(calls)


def test_micro_batches_are_one_batch():
    counts = [fit(Regression(solver=BOME(), micro_batches=n), 3, regression_data()).callback_metrics for n in (1, 4)]
    assert counts[0][COUNT] == counts[1][COUNT] == 36


@pytest.mark.slow
def test_no_step_takes_more_than_a_thousand():
    assert 900 < max(pricing.costs(120)) <= 1000


def test_searches_that_run_out_of_budget_go_on_in_the_next_step(monkeypatch):
    monkeypatch.setattr("lightning_bilevel.solvers.adaptive.solver._MOST_EVALUATIONS", 40)
    module = Formula(lambda x, y: (y - 3) ** 2 + (x - 1).abs(), lambda x, y: (y - x).cosh(), [0.0] * 3, [5.0] * 3)
    counts = []
    module.on_train_batch_end = lambda *_: counts.append(module.trainer.callback_metrics[COUNT])
    fit(module, 150)
    assert 39 <= torch.stack(counts).diff().max() <= 41
    assert flat(module).tolist() == pytest.approx([2.5] * 6, abs=1e-6)
    assert module.solver_state.finish.examined


@pytest.mark.filterwarnings("ignore:Be aware that when using")
def test_a_budget_ends_a_fit_and_the_count_survives_a_resume():
    first = fit(Regression(solver=BOME()), -1, regression_data(), GradientBudget(100), max_epochs=-1)
    assert (first.global_step, first.callback_metrics[COUNT]) == (9, 108)
    first.save_checkpoint("saved.ckpt")
    for budget, steps in ((100, 9), (240, 20)):
        module = Regression(solver=BOME())
        assert fit(module, 50, regression_data(), GradientBudget(budget), ckpt_path="saved.ckpt").global_step == steps


def test_the_default_solver_anneals_towards_the_end_of_its_budget():
    module, rates = Regression(), []
    module.on_train_batch_end = lambda *_: rates.append(module.solver_state.step_size)
    made = fit(module, -1, regression_data(), GradientBudget(600), max_epochs=-1)
    assert 600 <= made.callback_metrics[COUNT] < 630
    assert rates[-1] < 0.02 * max(rates)


def test_a_certificate_that_is_cut_short_is_never_solved():
    fit(module := SineProblem(seed=0).double(), 100)
    whole = certify(module)
    assert whole.solved and certify(module, max_gradient_evaluations=whole.gradient_evaluations) == whole
    for budget in torch.linspace(12, whole.gradient_evaluations - 1, 12).int().tolist():
        found = certify(module, max_gradient_evaluations=budget)
        assert found.gradient_evaluations <= budget
        assert found.verdict.startswith("Undecided. The budget") and not found.solved
    with pytest.raises(SetupError, match="does not even pay for the feasibility"):
        certify(module, max_gradient_evaluations=2)


def test_a_short_certificate_still_shows_what_is_wrong():
    assert "not feasible" in certify(SineProblem(seed=0), max_gradient_evaluations=12).verdict


@pytest.mark.slow
def test_compare_gives_each_solver_the_same_budget(tmp_path):
    solvers = [AdaptiveTPHSD(select_minimum=False), BOME(), SOBA()]
    found = compare(SineProblem, solvers=solvers, seeds=1, max_gradient_evaluations=60, progress_bar=False)
    assert all(60 <= run.final[COUNT] < 75 for run in found.runs)
    assert found.runs[1].steps == 5 < found.runs[2].steps
    assert "gradient_evaluations" in str(found) and (tmp_path / "comparison" / "gradients.png").exists()
    again = compare(SineProblem, solvers=[BOME()], seeds=1, max_gradient_evaluations=24, max_steps=60)
    assert again.runs[0].steps == 2
