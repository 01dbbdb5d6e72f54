"""Adam for y under noise, and the race for its rate."""

import pytest
import torch
from torch import nn
from torch.utils.data import TensorDataset

from benchmarks.solvers.networks import development
from benchmarks.solvers.networks.scoring import adam, fitted
from lightning_bilevel import BilevelDataModule, BilevelLightningModule, LowerOnly
from tests.support import Regression, fit, regression_data, slow


class Means(BilevelLightningModule):
    def __init__(self, start):
        super().__init__(solver=LowerOnly(measure_upper=False))
        self.x, self.y = nn.Parameter(torch.zeros(())), nn.Parameter(torch.full((5,), start))

    def upper_parameters(self):
        return [self.x]

    def lower_loss(self, batch):
        return (self.y - batch[0]).square().mean()


@pytest.mark.parametrize("unit", [1e-5, 1.0, 1e4])
def test_the_rate_follows_the_units_of_y(unit):
    rows = TensorDataset(unit * (3 + torch.randn(2000, 5)))
    fit(module := Means(unit), 400, BilevelDataModule(rows, rows, 32))
    torch.testing.assert_close(module.y.data, rows.tensors[0].mean(0), rtol=0.05, atol=0)


def test_a_runner_that_leaves_the_domain_is_out_and_harms_nothing():
    class Barrier(Means):
        def lower_loss(self, batch):
            return (self.y * batch[0] - self.y.log()).mean()

    rows = TensorDataset(torch.empty(2000, 5).exponential_(0.01))
    fit(module := Barrier(0.1), 400, BilevelDataModule(rows, rows, 64))
    torch.testing.assert_close(module.y.data, 1 / rows.tensors[0].mean(0), rtol=0.05, atol=0)


def test_the_race_takes_at_most_a_quarter_of_the_run_and_then_frees_its_memory():
    module, racing = Regression(solver=LowerOnly(measure_upper=False)), []
    module.on_train_batch_end = lambda *_: racing.append(module.solver_state.descent.is_racing)
    made = fit(module, 200, regression_data())
    race = module.solver_state.descent.race
    assert 20 <= sum(racing) <= 50 and made.callback_metrics["bilevel/gradient_evaluations"] < 320
    assert race.slow.adam.mean is race.fast.adam.mean is race.slow.y is race.fast.y is None


@pytest.mark.parametrize(
    ("make", "best"),
    [(development.factorisation, 3e-2), slow(development.gpt, 1e-2), slow(development.batch_norm, 3e-3)],
)
def test_a_network_ends_near_adam_at_its_best_rate(make, best):
    task = make(None)
    assert fitted(task, 0).loss < 1.25 * adam(task, 0, best).loss
