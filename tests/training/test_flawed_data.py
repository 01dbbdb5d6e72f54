"""Data that are not finite are named, and a lower loss without curvature is no crash."""

from itertools import pairwise

import pytest
import torch
from torch.nn.functional import mse_loss
from torch.utils.data import DataLoader, TensorDataset

from benchmarks.solvers.hard import Formula
from lightning_bilevel import SetupError, certify, refit
from tests.ordinary_support import RATES, Classifier, Skewed, brief_tune
from tests.support import SOLVERS, Regression, Trace, fit, samples


def loaders(level, row=21, value=torch.nan):
    data = {"upper": samples(40, 0), "lower": samples(40, 1)}
    data[level].tensors[0][row, 2] = value
    return {name: DataLoader(rows, 8) for name, rows in data.items()}


@pytest.mark.parametrize("solver", ["AdaptiveTPHSD", "TPHSD", "SOBA"])
@pytest.mark.parametrize("level", ["upper", "lower"])
def test_a_flawed_batch_is_named_and_skipped_and_then_refused(solver, level):
    with pytest.warns(UserWarning, match=rf"Tensor 0 of the {level} batch of step 2 holds nan at \[5, 2\]"):
        fit(Regression(solver=SOLVERS[solver]()), 4, loaders(level), trace := Trace())
    assert [torch.equal(*pair) for pair in pairwise(trace.points)] == [False, True, False]
    with pytest.warns(UserWarning), pytest.raises(SetupError, match=r"not finite, in 3 batches so far.*step 12"):
        fit(Regression(solver=SOLVERS[solver]()), 20, loaders(level))


@pytest.mark.filterwarnings("ignore:The data are not finite")
@pytest.mark.parametrize(
    ("call", "level"),
    [
        (lambda data: refit(Regression(), data, max_steps=20), "lower"),
        (lambda data: brief_tune(Regression(), data, max_steps=20), "lower"),
        (lambda data: brief_tune(Regression(), data), "upper"),
        (lambda data: certify(Regression(), data), "upper"),
        (lambda data: certify(Regression(), data), "lower"),
    ],
)
def test_refit_tune_and_certify_name_it(call, level):
    with pytest.raises(SetupError, match=rf"{level} batch .*holds nan at \[5, 2\]"):
        call(loaders(level))


def test_an_ordinary_module_s_batch_is_named():
    (data := Skewed()).train.tensors[0][7, 1] = torch.inf
    with pytest.raises(SetupError, match=r"training batch \d holds inf"):
        brief_tune(Classifier(), data, search=RATES)


def test_a_nan_that_the_loss_masks_is_not_blamed(recwarn):
    class Masking(Regression):
        def upper_loss(self, batch):
            return mse_loss(self.net(batch[0].nan_to_num()), batch[1])

        def lower_loss(self, batch):
            return (self.upper_loss(batch) + self.x.square().sum()) * (torch.nan if self.global_step == 3 else 1)

    inputs, targets = samples(8, 0).tensors
    fit(Masking(), 6, DataLoader(TensorDataset(inputs.where(inputs > -1, torch.nan), targets), 8))
    assert not [warning for warning in recwarn if "not finite" in str(warning.message)]


@pytest.mark.parametrize("size", [3, 700])
def test_a_lower_loss_without_curvature(size):
    module = Formula(lambda x, y: (y - 2) ** 2, lambda x, y: (y - x).abs(), [0.0] * size, [1.0] * size)
    assert not certify(module).feasible
    fit(module, 30)
    assert module.lower_loss(None) < size / 2
