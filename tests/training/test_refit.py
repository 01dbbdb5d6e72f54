"""A refit trains y from its start, and nothing else."""

from functools import partial

import pytest
import torch
from sklearn.datasets import load_diabetes
from torch.utils.data import DataLoader

from benchmarks.solvers.ridge import RidgeProblem
from lightning_bilevel import AdaptiveTPHSD, BilevelLightningModule, LowerOnly, compare, refit
from tests.support import Regression, fit, flat, regression_data, samples
from tests.tuning_support import LEAST, TRAIN, Ridge, exact_loss, quiet_tune, ridge_data


def test_it_reaches_the_closed_form_and_leaves_the_module():
    module = RidgeProblem()
    fit(module, 15)
    before = flat(module)
    refitted = refit(module, max_steps=400)
    assert torch.equal(flat(module), before)
    assert torch.equal(refitted.x, module.x)
    assert refitted.upper_loss(None).item() == pytest.approx(module.refit_loss(), abs=1e-9)


def test_it_reaches_the_closed_form_under_very_unequal_penalties(tmp_path):
    module = RidgeProblem(solver=LowerOnly())
    module.x.data[5:7] = 14.0
    fit(module, 200)
    assert module.upper_loss(None).item() > 1.5 * module.refit_loss()
    assert torch.equal(flat(refit(module, max_steps=200)), flat(module))
    assert refit(module).upper_loss(None).item() == pytest.approx(module.refit_loss(), abs=1e-8)
    found = compare(module, solvers=[LowerOnly()], seeds=1, max_steps=200, refit=True, folder=tmp_path)
    assert found.runs[0].values("refit/upper_loss") == pytest.approx([module.refit_loss()], abs=1e-8)


@pytest.mark.parametrize("source", ["fitted", "fitted twice", "checkpoint", "state_dict"])
def test_it_is_a_fresh_run_under_the_learned_x(source):
    sgd = partial(torch.optim.SGD, lr=0.05)
    module, data = Regression(batch_norm=True, solver=AdaptiveTPHSD(sgd)), regression_data()
    made = fit(module, 12, data)
    if source == "fitted twice":
        made = fit(module, 12, data)
    elif source == "checkpoint":
        made.save_checkpoint("saved.ckpt")
        module = Regression.load_from_checkpoint("saved.ckpt")
    elif source == "state_dict":
        weights, module = module.state_dict(), Regression(batch_norm=True, solver=AdaptiveTPHSD(sgd))
        module.load_state_dict(weights)
    fresh = Regression(batch_norm=True, solver=LowerOnly(sgd))
    fresh.x.data.copy_(module.x)
    fit(fresh, 12, regression_data())
    refitted = refit(module, data, max_steps=12 if source == "state_dict" else None)
    torch.testing.assert_close(refitted.state_dict(), fresh.state_dict(), rtol=0, atol=0)
    assert data.trainer is made


def test_a_module_that_keeps_its_losses_is_copied():
    class Keeps(Regression):
        def lower_loss(self, batch):
            self.latest = super().lower_loss(batch)
            self.net.record = {"twice": [2 * self.latest]}
            return self.latest

    module, plain = Keeps(), Regression()
    for each in (module, plain):
        fit(each, 3, regression_data())
    assert torch.equal(flat(refit(module, regression_data())), flat(refit(plain, regression_data())))
    found = quiet_tune(module, regression_data(), max_steps=3, trainings=2)
    assert torch.equal(flat(refit(found.module, regression_data())), flat(found.module))


def unequal_penalties():
    class Each(Ridge):
        def lower_loss(self, batch):
            return self.upper_loss(batch) + (self.x.exp() * self.y.square()).sum()

    module = Each()
    module.x.data = torch.linspace(-6, 12, 16, dtype=torch.float64)
    inputs, targets = TRAIN
    return module, torch.linalg.solve(inputs.T @ inputs / 30 + module.x.exp().diag(), inputs.T @ targets / 30)


@pytest.mark.parametrize("batch_size", [8, 128])
def test_it_converges_on_a_convex_loss_or_says_that_it_did_not(batch_size, recwarn):
    module, solution = unequal_penalties()
    torch.testing.assert_close(refit(module, ridge_data(batch_size)).y, solution, rtol=0, atol=1e-6)
    assert not [warning for warning in recwarn if "refit" in str(warning.message)]
    for options in ({"max_steps": 20}, {"solver": LowerOnly(partial(torch.optim.SGD, lr=1e-6))}):
        with pytest.warns(UserWarning, match="The refit has not converged"):
            refit(module, ridge_data(batch_size), **options)


def test_it_says_so_where_it_cannot_tell(messages):
    refit(Regression(dropout=0.5), regression_data(), max_steps=3)
    assert "need not have reached a minimum" in messages.getvalue()


@pytest.mark.parametrize("call", [partial(refit, max_steps=5), partial(quiet_tune, max_steps=5, trainings=6)])
def test_no_generator_moves(call):
    own = torch.Generator().manual_seed(3)
    data = {level: DataLoader(samples(24, 0), 8, shuffle=True, generator=own) for level in ("upper", "lower")}
    module, states = Regression(dropout=0.5), lambda: torch.cat([own.get_state(), torch.get_rng_state()])
    torch.rand(1, generator=own)
    before = states()
    call(module, data)
    assert torch.equal(states(), before)


@pytest.mark.parametrize("batch_size", [16, 128])
@pytest.mark.parametrize(("form", "start"), [("logarithm", 1e-12), ("logarithm", 1e8), ("plain", 1e-9), ("plain", 1e7)])
def test_a_fit_finds_a_convex_problem_s_optimum_from_far_away(form, start, batch_size):
    fit(module := Ridge(start, form), 200 if batch_size == 128 else 1000, ridge_data(batch_size))
    assert exact_loss(module.decay().item()) < (1.001 if batch_size == 128 else 1.05) * LEAST


@pytest.mark.parametrize("unit", [1e-3, 1e3, 1e5])
def test_a_fit_keeps_the_optimum_whatever_the_targets_unit(unit):
    inputs, targets = (torch.tensor(array).float() for array in load_diabetes(return_X_y=True))
    targets = unit * (targets - targets.mean())

    def loss(weights, rows):
        return (inputs[rows] @ weights - targets[rows]).square().mean()

    class Diabetes(BilevelLightningModule):
        def __init__(self):
            super().__init__()
            self.x, self.y = torch.nn.Parameter(torch.tensor(3.0)), torch.nn.Parameter(torch.zeros(10))

        def upper_parameters(self):
            return [self.x]

        def upper_loss(self, batch):
            return loss(self.y, slice(60, None))

        def lower_loss(self, batch):
            return loss(self.y, slice(60)) + self.x.exp() * self.y.square().sum()

    gram, moment = inputs[:60].T @ inputs[:60] / 60, inputs[:60].T @ targets[:60] / 60
    grid = torch.linspace(-20, 3, 231)
    best = min(grid, key=lambda x: loss(torch.linalg.solve(gram + x.exp() * torch.eye(10), moment), slice(60, None)))
    fit(module := Diabetes(), 300)
    assert module.x.item() == pytest.approx(best.item(), abs=0.1)
