"""`VarianceReducedTPHSD` on minibatches, against `TPHSD` on full batches."""

import pytest
import torch
from torch.utils.data import DataLoader, IterableDataset

from lightning_bilevel import TPHSD, SetupError, VarianceReducedTPHSD, certify
from tests.support import Regression, callback, fit, flat, regression_data, samples

SETTINGS = {"objective_decay": 0.1, "feasibility_decay": 0.06, "hessian_product": "exact"}


class Linear(Regression):
    def __init__(self, **kwargs):
        super().__init__(**kwargs)
        self.net, self.x = torch.nn.Linear(4, 1), torch.nn.Parameter(torch.full((2,), -2.0))
        self.double()


def plain_loaders():
    return {"upper": DataLoader(samples(24, 0), 7, shuffle=True), "lower": DataLoader(samples(40, 1), 7, shuffle=True)}


@pytest.mark.parametrize("data", [regression_data, lambda: regression_data(7), plain_loaders])
def test_a_full_pass_at_every_step_is_tphsd_on_full_batches(data):
    options = {"objective_step": 0.05, "tolerance": 0.5, "restore_when_infeasible": True, **SETTINGS}
    ours = Regression(solver=VarianceReducedTPHSD(period=1, **options)).double()
    full = Regression(solver=TPHSD(**options)).double()
    switches = callback(fit(ours, 20, data())).switch_steps
    assert switches == callback(fit(full, 20, regression_data(40))).switch_steps != []
    torch.testing.assert_close(flat(ours), flat(full), rtol=0, atol=1e-10)


@pytest.mark.parametrize("phase", [{}, {"tolerance": 1e-12, "restore_when_infeasible": True}], ids=["TMG", "FRG"])
def test_it_gets_under_the_noise_at_which_tphsd_stalls(phase):
    options = {"objective_step": 1e-8, "feasibility_step": 0.08, **SETTINGS, **phase}
    ends = []
    for solver in (VarianceReducedTPHSD(period=5, **options), TPHSD(**options)):
        fit(module := Linear(solver=solver), 300, regression_data())
        ends.append(certify(module, [samples(24, 0).tensors], [samples(40, 1).tensors]).feasibility)
    assert ends[0] < 1e-6
    assert ends[1] > 1e-2


def test_it_switches_only_on_a_full_pass():
    solver = VarianceReducedTPHSD(1e-4, 0.08, tolerance=0.05, restore_when_infeasible=True, period=6, **SETTINGS)
    switches = callback(fit(Linear(solver=solver), 100, regression_data())).switch_steps
    assert len(switches) >= 2
    assert all(step % 6 == 0 for step in switches)


def test_a_stream_is_refused():
    class Stream(IterableDataset):
        def __iter__(self):
            return iter(samples(40, 1))

    with pytest.raises(SetupError, match=r"full passes.*lower loader needs a length"):
        fit(Regression(solver=VarianceReducedTPHSD()), 2, {**plain_loaders(), "lower": DataLoader(Stream(), 8)})
