"""Whether a learned x helped, on jobs whose answer is known."""

from functools import partial

import pytest
import torch
from torch import nn
from torch.nn.functional import mse_loss
from torch.utils.data import DataLoader, TensorDataset

from lightning_bilevel import AdaptiveTPHSD, BilevelDataModule, LearnedWeightDecay, refit_gain
from tests.support import fit
from tests.tuning_support import BEST, LEAST, VALIDATION, Ridge, exact_loss, ridge_data

TEST = DataLoader(TensorDataset(*VALIDATION), 110)


def moved(start, end, **options):
    """As if a fit had taken the decay from `start` to `end`."""
    (module := Ridge(start, **options)).load_state_dict(Ridge(end).state_dict())
    return module


def test_the_scores_are_the_closed_form_s_before_and_after_a_fit():
    fit(module := Ridge(0.01), 100, data := ridge_data())
    gain = refit_gain(module, data, seeds=2)
    assert gain.helped is None and "pass `test`" in str(gain)
    gain = refit_gain(module, data, seeds=2, test=TEST)
    assert gain.before == pytest.approx([exact_loss(0.01).item()] * 2)
    assert gain.after == pytest.approx([LEAST] * 2, rel=1e-3)
    assert gain.helped and not gain.harmed


@pytest.mark.parametrize(
    ("start", "end", "verdict"),
    [
        (0.01, BEST, "beat the starting"),
        (BEST, 20.0, "worse than"),
        (BEST, 1.0001 * BEST, "No gain"),
        (BEST, BEST, "No gain"),
    ],
)
def test_on_minibatches(start, end, verdict):
    module = moved(start, end, solver=AdaptiveTPHSD(partial(torch.optim.SGD, lr=0.02)))
    assert verdict in str(refit_gain(module, ridge_data(8), test=TEST, max_steps=100))


@pytest.mark.slow
def test_an_x_that_has_fitted_noise_helps_on_its_own_data_and_not_on_new_ones():
    inputs, targets = torch.randn(460, 30), torch.randn(460, 1)
    train, upper, test = (TensorDataset(inputs[rows], targets[rows]) for rows in torch.arange(460).split([40, 20, 400]))
    module = LearnedWeightDecay(nn.Linear(30, 1), mse_loss, per="weight", initial_decay=30.0)
    fit(module, 100, data := BilevelDataModule(upper, train, steps_per_epoch=100))
    assert (fitted := refit_gain(module, data, seeds=2)).amount > 0 and fitted.helped is None
    assert not refit_gain(module, data, seeds=2, test=DataLoader(test, 400)).helped
