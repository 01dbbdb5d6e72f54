"""A refit trains y from its start, and nothing else."""

from functools import partial

import pytest
import torch

from benchmarks.solvers.ridge import RidgeProblem
from lightning_bilevel import AdaptiveTPHSD, LowerOnly, compare, refit
from tests.support import Regression, fit, flat, regression_data
from tests.tuning_support import quiet_tune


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
