"""What `tune` finds."""

import math
from functools import partial
from itertools import cycle

import pytest
import torch
from sklearn.linear_model import Lasso
from torch import nn
from torch.nn.functional import mse_loss
from torch.utils.data import DataLoader, TensorDataset

from benchmarks.solvers.everyday import classic
from benchmarks.solvers.everyday.parts import Learner, Variant
from benchmarks.solvers.hard import CASES
from benchmarks.solvers.ridge import RidgeProblem
from lightning_bilevel import AdaptiveTPHSD, BilevelDataModule, DivergenceError, LearnedWeightDecay, SetupError, refit
from lightning_bilevel.ordinary.factory import Factory, Setting
from lightning_bilevel.ordinary.runner import Runner
from lightning_bilevel.tuning.evaluator import TrialEvaluator
from tests.labels.test_reweighting import linear, noisy_blobs
from tests.support import Weighted, labelled, share_right
from tests.tuning_support import (
    BEST,
    FORMS,
    LEAST,
    TRAIN,
    VALIDATION,
    Ridge,
    exact_loss,
    losses,
    outcomes,
    quiet_tune,
    ridge_data,
)


@pytest.fixture(autouse=True)
def no_plot(monkeypatch):
    monkeypatch.setattr("lightning_bilevel.tuning.saving._write_files", lambda *_: None)


@pytest.mark.parametrize(("form", "start"), [*zip(FORMS, cycle([300.0, 1e-5])), ("logarithm", 1e-5), ("root", 300.0)])
def test_one_decay_on_any_scale_reaches_the_closed_form_s_best(form, start):
    found = quiet_tune(Ridge(start, form), ridge_data())
    assert exact_loss(found.values["decay"]) < 1.005 * LEAST


def test_a_root_leaves_zero_where_its_slope_is_zero():
    found = quiet_tune(Ridge(0.0, "root"), ridge_data())
    assert exact_loss(found.values["decay"]) < 1.02 * LEAST


def test_entries_of_different_scales():
    def lower(module, inputs, targets):
        halves = module.net.weight.square().view(2, 8).sum(1)
        return mse_loss(module(inputs), targets) + module.x[0].exp() * halves[0] + 1e4 * module.x[1] * halves[1]

    module = Learner(nn.Linear(16, 1, bias=False), [-8.0, 1e-2], lower, mse_loss).double()
    rows = [TensorDataset(inputs, targets[:, None]) for inputs, targets in (VALIDATION, TRAIN)]
    found = quiet_tune(module, BilevelDataModule(*rows, steps_per_epoch=100), max_steps=100, trainings=12)
    assert found.trainings[1].values["x[1]"] < 1e-2  # It has pinned its half of y, and is not too weak to matter.
    assert found.upper_loss < 1.05 * LEAST


def test_ten_penalties_without_data():
    assert quiet_tune(RidgeProblem(), max_steps=100).module.refit_loss() < 0.259  # From 0.2822. The best is 0.2541.


@pytest.mark.parametrize("name", ["far answer", "curved valley", "kinks"])
def test_an_x_that_is_no_penalty(name):
    found = quiet_tune(CASES[name].build(), max_steps=30)
    assert found.upper_loss - CASES[name].optimum < 0.2 * (losses(found)[0] - CASES[name].optimum)


def test_a_dead_network_is_left_by_probing():
    job = classic.decay_perceptron(Variant(5))
    found = quiet_tune(job.build(3.0), job.data, max_steps=100, trainings=5)
    assert outcomes(found)[:2] == ["dead", "dead"]
    assert found.upper_loss < 0.7


def test_a_kink_in_the_lower_loss():
    job = classic.lasso(Variant(5, minibatches=True))
    module = job.build(0.005)
    module.lower = lambda m, inputs, targets: mse_loss(m(inputs), targets) / 2 + m.x.exp() * m.net.weight.abs().sum()
    found = quiet_tune(module, job.data, max_steps=300, trainings=5)
    (inputs, targets), (held, wanted) = job.data.lower.tensors, job.data.upper.tensors

    def error(strength):
        predicted = Lasso(strength, fit_intercept=False).fit(inputs, targets).predict(held)
        return ((predicted - wanted.numpy().T) ** 2).mean()

    assert error(found.module.x.exp().item()) < 1.05 * min(map(error, job.grid))


def test_it_is_never_worse_than_a_start_that_is_the_best():
    found = quiet_tune(Ridge(BEST), ridge_data(), trainings=2)
    assert outcomes(found) == ["start", "worse"]
    assert found.values["decay"] == pytest.approx(BEST)
    assert found.module.upper_loss(VALIDATION).item() == pytest.approx(losses(found)[0], rel=1e-12)
    assert "No training was better than the start" in str(found)


def with_sgd(rate):
    return AdaptiveTPHSD(lower_optimizer=partial(torch.optim.SGD, lr=rate))


class Fragile(Ridge):
    def lower_loss(self, batch):
        return super().lower_loss(batch) * (torch.nan if self.decay() > 2 and self.global_step == 5 else 1.0)


def test_a_training_that_diverges_is_a_rejected_step():
    found = quiet_tune(Fragile(0.35, solver=with_sgd(0.15)), ridge_data())
    assert outcomes(found)[:2] == ["start", "diverged"]
    assert exact_loss(found.values["decay"]) < 1.005 * LEAST


def test_a_start_that_diverges_is_left():
    found = quiet_tune(Ridge(1e4, solver=with_sgd(0.15)), ridge_data(), max_steps=60)
    assert outcomes(found)[0] == "diverged"
    assert found.upper_loss < 1.05 * LEAST


def test_it_says_so_when_every_training_diverges():
    with pytest.raises(DivergenceError, match=r"All 2 trainings diverged.*rate of the lower optimiser"):
        quiet_tune(Ridge(solver=with_sgd(1e12)), ridge_data(), trainings=2)


def test_no_training_is_spent_outside_the_domain():
    case = CASES["kinks"]._replace(lower=lambda x, y: (y - x) ** 2 / 2 + 0 * (-1.5 - x).sqrt())
    found = quiet_tune(case.build(), max_steps=20, trainings=4)
    assert outcomes(found) == ["start", "better", "better", "better"]


def test_it_stops_when_another_training_would_gain_little_and_then_tries_another_seed():
    found = quiet_tune(Ridge(BEST / 2, solver=with_sgd(0.05)), ridge_data(4), trainings=20)
    assert len(found.study.trials) < 8
    assert found.reason.endswith("too little to tell from noise.")
    assert outcomes(found)[-1] == "another seed" and found.trainings[-1].upper_loss != found.upper_loss


def test_no_seed_is_tried_where_nothing_is_random():
    found = quiet_tune(Ridge(), ridge_data(), trainings=20)
    assert len(found.trainings) < 9
    assert "another seed" not in outcomes(found)


def test_hundreds_of_sample_weights():
    found = quiet_tune(Weighted(), labelled(100), max_steps=100, trainings=3)
    assert share_right(found.module) > 0.665
    assert found.trainings[found.best].held_back_loss < found.trainings[0].held_back_loss
    assert set(found.trainings[0].values) == {"x (least)", "x (mean)", "x (largest)"}


def test_a_large_x_is_stopped_from_fitting_noise():
    inputs, targets = torch.randn(100, 200), torch.randn(100, 1)
    data = BilevelDataModule(TensorDataset(inputs[:60], targets[:60]), TensorDataset(inputs[60:], targets[60:]))
    module = LearnedWeightDecay(nn.Linear(200, 1), mse_loss, per="weight", initial_decay=10.0)
    found = quiet_tune(module, data, trainings=20, max_steps=30)
    assert "overfit" in found.reason
    assert min(losses(found)) < found.upper_loss
    assert found.trainings[found.best].held_back_loss <= found.trainings[0].held_back_loss


def test_sample_reweighting_trains_under_x_itself():
    data, wrong = noisy_blobs()[:2]
    found = quiet_tune(linear(), data, trainings=2)
    assert found.best == 1
    torch.testing.assert_close(found.module.weights, found.module.x.detach().sigmoid())
    assert found.module.weights[wrong].mean() < found.module.weights[~wrong].mean() - 0.1


LOADERS = {
    "one batch": ridge_data,
    "uneven batches": lambda: ridge_data(16),
    "loaders": lambda: {
        "upper": DataLoader(TensorDataset(*VALIDATION), 32, shuffle=True),
        "lower": DataLoader(TensorDataset(*TRAIN), 16, shuffle=True),
    },
}


@pytest.mark.parametrize(("data", "micro_batches"), list(zip(LOADERS, (1, 3, 1), strict=True)))
def test_the_figures_at_the_lower_solution_are_the_closed_form_s(data, micro_batches):
    module, (inputs, targets) = Ridge(0.1, micro_batches=micro_batches), TRAIN
    module.y.data = torch.linalg.solve(inputs.T @ inputs / 30 + 0.1 * torch.eye(16), inputs.T @ targets / 30)

    def measure(fit):
        evaluator = TrialEvaluator(fit.trainer, fit.module, fit.loaders)
        return evaluator.upper_losses()[0], evaluator.hypergradient().item()

    runner = Runner(Factory(module, LOADERS[data](), None, {"accelerator": "cpu", "max_steps": 200}))
    loss, slope = runner.dry_run(Setting(), measure).result
    x = torch.tensor(math.log(0.1), dtype=torch.float64, requires_grad=True)
    assert loss == pytest.approx(exact_loss(x.exp()).item(), rel=1e-6)
    assert slope == pytest.approx(torch.autograd.grad(exact_loss(x.exp()), x)[0].item(), rel=0.05)


def test_the_module_is_left_alone_and_the_result_is_its_own_refit():
    module, data = Ridge(solver=with_sgd(0.1)), ridge_data(8)
    before, generator = {name: value.clone() for name, value in module.state_dict().items()}, torch.get_rng_state()
    found = quiet_tune(module, data, trainings=3)
    torch.testing.assert_close(module.state_dict(), before, rtol=0, atol=0)
    assert torch.equal(torch.get_rng_state(), generator)
    assert data.trainer is None
    assert found.module.solver is module.solver
    assert found.best > 0
    for kept in (found.module, Ridge.load_from_checkpoint(found.checkpoint)):
        torch.testing.assert_close(kept.state_dict(), found.module.state_dict(), rtol=0, atol=0)
        assert isinstance(kept.solver, AdaptiveTPHSD)
        torch.testing.assert_close(refit(kept, data).y, found.module.y, rtol=0, atol=0)


@pytest.mark.parametrize(
    ("module", "options", "message"),
    [
        (nn.Linear(1, 1), {}, "`module` got Linear"),
        (Ridge(), {"max_steps": 0}, "`max_steps` got 0"),
        (Ridge(), {"trainings": 2.5}, "`trainings` got 2.5"),
        (Ridge(), {"gradient_clip_val": 1.0}, "Pass `gradient_clip_val` to the module"),
        (Ridge(), {"limit_train_batches": 0}, "nothing to train on"),
        (Ridge(-1.0, "plain").requires_grad_(False), {}, "upper_parameters"),
        (Ridge(math.inf), {}, "At the starting point"),
    ],
)
def test_mistakes_are_named(module, options, message):
    with pytest.raises(SetupError, match=message):
        quiet_tune(module, ridge_data(), **options)
