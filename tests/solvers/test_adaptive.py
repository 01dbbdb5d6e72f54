"""The default solver, on problems with known answers."""

import contextlib
from functools import partial

import pytest
import torch
from torch import nn
from torch.utils.data import TensorDataset

from benchmarks.solvers.everyday import classic
from benchmarks.solvers.everyday.parts import Variant
from benchmarks.solvers.hard import CASES, Formula
from benchmarks.solvers.ridge import RidgeProblem
from lightning_bilevel import (
    AdaptiveTPHSD,
    BilevelDataModule,
    BilevelLightningModule,
    DivergenceError,
    FlatBottomProblem,
    QuarticProblem,
    SineProblem,
    certify,
)
from lightning_bilevel.derivatives import Oracle
from tests.support import Regression, StopAt, callback, fit, flat, regression_data, slow

SGD = partial(torch.optim.SGD, lr=0.05)


@pytest.mark.parametrize("name", [slow(name) if len(CASES[name].build().y) > 20 else name for name in CASES])
def test_a_hard_problem(name):
    case = CASES[name]
    module = case.build()
    fit(module, 1000 if len(module.y) > 20 else 400)
    assert module.upper_loss(None).item() == pytest.approx(case.optimum, rel=1e-5, abs=1e-8)
    found = certify(module, max_iterations=30)
    assert found.feasible
    assert found.lower_minimum


@pytest.mark.parametrize("seed", [0, slow(1), slow(2)])
@pytest.mark.parametrize("kind", [SineProblem, QuarticProblem, FlatBottomProblem])
def test_a_shipped_problem_reaches_its_answer(kind, seed):
    module = kind(seed=seed).double()
    fit(module, 300)
    torch.testing.assert_close((module.x.data, module.y.data), module.solution(), rtol=0, atol=1e-6)


@pytest.mark.parametrize("n", [50, 100])
def test_no_y_of_the_sine_problem_ends_at_a_maximum(n):
    module = SineProblem(n, seed=0, solver=AdaptiveTPHSD(select_minimum=False)).double()
    fit(module, 300)
    assert torch.sin(module.x + module.y - module.c).max() < -0.999999
    assert certify(module).solved


@pytest.mark.slow
def test_ridge_by_its_refit():
    module = RidgeProblem()
    assert module.refit_loss() == pytest.approx(0.2822, abs=1e-4)
    fit(module, 200)
    assert module.refit_loss() <= 0.256


@pytest.mark.parametrize("start", [-2.0, -2.5, -4.0, -7.0])
def test_a_step_that_meets_the_bound_on_v_does_not_end_the_search(start):
    module = CASES["kinks"]._replace(x=start).build()
    fit(module, 3000, None, StopAt(150))
    assert module.upper_loss(None).item() == pytest.approx(0.5, abs=1e-3)


@pytest.mark.parametrize("name", ["kinks", "logarithm", "steep wall", "free part of y", "unbounded off the set"])
def test_float32(name):
    module = CASES[name].build().float()
    fit(module, 300)
    assert module.upper_loss(None).item() == pytest.approx(CASES[name].optimum, abs=1e-3)


SCALES = [(1e3, 1), (1e-3, 1), (1, 1e3), (1, 1e-3)]


@pytest.mark.parametrize("name", [slow("maximum of two"), slow("ring of minima"), slow("logarithm")])
def test_the_scale_of_a_loss_does_not_change_the_answer(name):
    modules = [CASES[name].build(*scales) for scales in [(1, 1), *SCALES]]
    switches = [callback(fit(module, 200)).switch_steps for module in modules]
    for module, steps in zip(modules[1:], switches[1:], strict=True):
        assert steps == switches[0]
        assert torch.allclose(flat(module), flat(modules[0]), rtol=0, atol=1e-5)


def test_the_scale_of_a_loss_changes_no_step_on_minibatches():
    def run(upper, lower):
        class Scaled(Regression):
            def upper_loss(self, batch):
                return upper * super().upper_loss(batch)

            def lower_loss(self, batch):
                return lower * super().lower_loss(batch)

        module = Scaled().double()
        fit(module, 60, regression_data())
        return flat(module)

    reference = run(1, 1)
    assert all(torch.allclose(run(*scales), reference, rtol=0, atol=1e-5) for scales in SCALES)


class NoisyMeans(BilevelLightningModule):
    """y follows x plus the lower mean, and f wants y at the upper mean and x at 0. y[2] is free, if it exists."""

    def __init__(self, free=False, **kwargs):
        super().__init__(**kwargs)
        self.x, self.y = nn.Parameter(torch.zeros(2)), nn.Parameter(torch.zeros(2 + free))

    def upper_parameters(self):
        return [self.x]

    def upper_loss(self, batch):
        return (self.y - batch[0][:, : len(self.y)]).square().sum(1).mean() + self.x.square().sum()

    def lower_loss(self, batch):
        return (self.y[:2] - self.x - batch[0]).square().sum(1).mean()


def noisy_means():
    upper, lower = torch.randn(2000, 3) + 3, torch.randn(2000, 2) - 1
    return BilevelDataModule(TensorDataset(upper), TensorDataset(lower), 16), upper.mean(0), lower.mean(0)


@pytest.mark.parametrize("free", [False, True])
def test_minibatches_reach_the_answer_and_their_noise_causes_no_switching(free):
    (data, upper, lower), module = noisy_means(), NoisyMeans(free, solver=AdaptiveTPHSD(select_minimum=free))
    switches = callback(fit(module, 1500, data)).switches
    assert torch.allclose(module.x, (upper[:2] - lower) / 2, atol=0.1)
    assert torch.allclose(module.y[:2], module.x + lower, atol=0.1)
    assert torch.allclose(module.y[2:], upper[2 : 2 + free], atol=0.15)
    assert switches[0].direction == "FRG_to_TMG"
    assert len(switches) <= 3


def test_on_minibatches_f_leaves_alone_what_g_leaves_free():
    module = NoisyMeans(free=True)
    assert callback(fit(module, 600, noisy_means()[0])).switches
    assert module.y[2] == 0


def test_a_run_of_unknown_length():
    (data, upper, lower), module = noisy_means(), NoisyMeans()
    fit(module, -1, data, StopAt(1000), max_epochs=-1)
    assert torch.allclose(module.x, (upper[:2] - lower) / 2, atol=0.3)


def test_it_backs_off_from_outside_the_domain():
    module = Formula(lambda x, y: (y - 1e-3) ** 2, lambda x, y: y - x * y.log(), x=1e-2, y=50.0)
    fit(module, 400)
    assert module.solver_state.descent.retreats > 0
    assert flat(module).tolist() == pytest.approx([1e-3, 1e-3], rel=1e-4)


def test_one_bad_batch_does_not_end_the_run():
    class OneBadBatch(Regression):
        def lower_loss(self, batch):
            return super().lower_loss(batch) * (torch.nan if self.global_step == 20 else 1.0)

    module = OneBadBatch(batch_norm=True)
    fit(module, 40, regression_data())
    assert module.solver_state.descent.retreats == 1
    assert all(tensor.isfinite().all() for tensor in module.state_dict().values())


def test_the_users_optimisers_and_schedulers_take_the_steps():
    sgd, halving = partial(torch.optim.SGD, lr=0.25), partial(torch.optim.lr_scheduler.ExponentialLR, gamma=0.5)
    solver = AdaptiveTPHSD(sgd, halving, partial(torch.optim.SGD, lr=0.125), halving)
    module = Formula(lambda x, y: x + 0 * y, lambda x, y: y**2 / 2, x=0, y=1, solver=solver)
    fit(module, 3)
    assert flat(module).tolist() == pytest.approx([-0.125 * 1.75, 0.75 * 0.875 * 0.9375])


def test_the_users_optimisers_get_the_hypergradient():
    solver = AdaptiveTPHSD(partial(torch.optim.SGD, lr=0.5), upper_optimizer=partial(torch.optim.Adam, lr=0.05))
    module = Formula(lambda x, y: (y - 3) ** 2 + (x - 1) ** 2, lambda x, y: (y - x) ** 2 / 2, 0, -1, solver=solver)
    fit(module, 500)
    assert flat(module).tolist() == pytest.approx([2, 2], abs=1e-3)


def test_most_steps_with_a_small_x_take_no_hessian_product(monkeypatch):
    calls, product = [], Oracle.product
    monkeypatch.setattr(Oracle, "product", lambda *arguments: calls.append(1) or product(*arguments))
    fit(Regression(), 500, regression_data())
    assert 40 < len(calls) < 200


@pytest.mark.parametrize(
    "build",
    [
        lambda: Formula(lambda x, y: (y - 1) ** 2 + x**2, lambda x, y: -((y - x) ** 2), 0.0, 1.0),
        lambda: Formula(lambda x, y: (y - 1) ** 2 + x**2, lambda x, y: x * 0 - y, 0.0, 1.0),
        lambda: Formula(lambda x, y: y**2, lambda x, y: -((y - x) ** 2), [0.0] * 60, [1.0] * 60),
        lambda: Formula(lambda x, y: y**2, lambda x, y: -((y - x) ** 2), 0.0, 1.0, solver=AdaptiveTPHSD(SGD)),
    ],
    ids=["concave", "linear", "a large x", "own optimiser"],
)
def test_a_lower_loss_without_a_minimum_is_a_divergence_that_leaves_sound_parameters(build):
    module = build()
    with pytest.raises(DivergenceError, match=r"has reached.*last sound point"):
        fit(module, 1000)
    assert flat(module).abs().max() < 10


def test_an_upper_loss_without_a_floor_never_ends_normally_far_away():
    module = Formula(lambda x, y: -(y**2), lambda x, y: (y - x) ** 2, 1.0, 1.0)
    with contextlib.suppress(DivergenceError):
        fit(module, 1000)
    assert flat(module).abs().max() < 1e7


@pytest.mark.parametrize("size", [1, 60])
def test_an_x_that_takes_the_minimum_away_is_taken_back(size):
    """g has a minimum only for x > 0, and f falls all the way down to x = 0."""
    module = Formula(lambda x, y: x + y**2, lambda x, y: x * y**2 / 2 - 1e-3 * y, [1.0] * size, [0.5] * size)
    fit(module, 600)
    assert (module.x > 0).all()
    assert module.upper_loss(None) < 0.2 * size  # From 1.25 for each entry.


def test_an_upper_optimiser_that_is_far_too_fast_is_reined_in():
    solver = AdaptiveTPHSD(upper_optimizer=partial(torch.optim.SGD, lr=1.2))
    module = Formula(lambda x, y: (y - 3) ** 2 + (x - 1) ** 2, lambda x, y: (y - x) ** 2 / 2, 0, -1, solver=solver)
    fit(module, 500)
    assert flat(module).tolist() == pytest.approx([2, 2], abs=0.01)


def test_a_second_fit_leaves_a_good_x_and_its_network_alone():
    job = classic.decay_perceptron(Variant(minibatches=True))
    module = job.build(6e-3)
    fit(module, 400, job.data)
    before = job.test_loss(module).item()
    fit(module, 400, job.data)
    assert job.test_loss(module) < 1.1 * before
    assert 2e-3 < module.decays()["model"] < 2e-2


@pytest.mark.parametrize("steps", [20, 40, 100])
def test_a_small_x_moves_in_a_short_run(steps):
    (data, upper, lower), module = noisy_means(), NoisyMeans()
    fit(module, steps, data)
    answer = (upper[:2] - lower) / 2
    assert (module.x - answer).norm() < 0.8 * answer.norm()


def test_a_trial_at_which_the_loss_raises_is_only_ruled_out():
    def lower(x, y):
        return -torch.distributions.Normal(y, x).log_prob(torch.ones(())) + y**2 / 2

    module = Formula(lambda x, y: (y - 0.9) ** 2, lower, x=2.0, y=0.0)
    fit(module, 100)
    assert module.x.item() == pytest.approx(1 / 3, abs=1e-6)
