"""`proximal_terms`, against scikit-learn's Lasso and closed forms."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from sklearn.datasets import load_breast_cancer
from sklearn.linear_model import Lasso, MultiTaskLasso
from torch import nn
from torch.utils.data import TensorDataset

from lightning_bilevel import (
    L1,
    BilevelDataModule,
    BilevelLightningModule,
    GroupL1,
    LassoProblem,
    LowerOnly,
    Proximal,
    SetupError,
    Simplex,
    certify,
    refit,
)
from lightning_bilevel.certificate.inspecting import inspecting
from lightning_bilevel.implicit import hypergradient, linearise, solve_lower
from tests.support import QUIET, fit, slow
from tests.tuning_support import quiet_tune

INPUTS, TARGETS = (tensor.double().numpy() for tensor in (LassoProblem().inputs, LassoProblem().targets))


def exact(strength, tolerance=1e-6):
    """scikit-learn's weights, and their validation error."""
    found = Lasso(strength, fit_intercept=False, tol=tolerance, max_iter=100_000).fit(INPUTS[:60], TARGETS[:60]).coef_
    return found, np.mean((INPUTS[60:] @ found - TARGETS[60:]) ** 2)


@pytest.fixture(scope="module")
def least():
    return min(exact(strength)[1] for strength in np.logspace(-2, 0, 40))


class Batched(LassoProblem):
    def upper_loss(self, batch):
        return (batch[0] @ self.y - batch[1]).square().mean()

    def lower_loss(self, batch):
        return self.upper_loss(batch) / 2

    def data(self, batch_size):
        rows = [TensorDataset(self.inputs[part], self.targets[part]) for part in (slice(60, None), slice(60))]
        return BilevelDataModule(*rows, batch_size, steps_per_epoch=100)


@pytest.mark.parametrize("start", [slow(0.03), slow(1.0)])
def test_a_fit_finds_the_best_strength_and_exact_zeros(start, least):
    fit(module := LassoProblem(start), 400)
    weights, error = exact(module.x.exp().item())
    assert error < 1.02 * least
    for trained in (module, refit(module, **QUIET)):
        np.testing.assert_allclose(trained.y.detach(), weights, atol=2e-3)
        assert (trained.y == 0).sum() >= (weights == 0).sum() - 1 > 60
    assert certify(module).solved


def test_tune_finds_it_too(least):
    found = quiet_tune(module := Batched(0.02), module.data(300), max_steps=100)
    assert exact(found.module.x.exp().item())[1] < 1.02 * least


def test_on_minibatches_the_strength_improves(least):
    fit(module := Batched(1.0), 500, module.data(20))
    assert exact(module.x.exp().item())[1] < 1.2 * least < exact(1.0)[1] / 2


@pytest.mark.parametrize("strength", [0.05, 0.5])
def test_the_hypergradient_is_the_slope_of_scikit_learns_error(strength):
    module = LassoProblem().double()
    module.x.data.fill_(np.log(strength)), module.y.data.copy_(torch.tensor(exact(strength, 1e-14)[0]))
    with inspecting(module, None, None) as (oracle, _), oracle.session(observe=False):
        found = hypergradient(oracle, linearise(oracle, oracle.origin), oracle.upper(), 200).x.item()
    above, below = (exact(strength * np.exp(step), 1e-14)[1] for step in (1e-5, -1e-5))
    assert found == pytest.approx((above - below) / 2e-5, rel=1e-5)


def test_group_l1_is_scikit_learns_multitask_lasso():
    inputs = torch.randn(40, 12, dtype=torch.float64)
    targets = inputs[:, :3] @ torch.randn(3, 4, dtype=torch.float64) + torch.randn(40, 4) / 2

    class Tasks(LassoProblem):
        def proximal_terms(self):
            return [GroupL1(self.y, self.x.exp())]

        def _error(self, rows):
            return (inputs @ self.y - targets).square().sum(1).mean()

    module = Tasks(0.3, solver=LowerOnly())
    module.y = nn.Parameter(torch.ones(12, 4))
    fit(module.double(), 200)
    expected = MultiTaskLasso(0.3, fit_intercept=False, tol=1e-12).fit(inputs, targets).coef_.T
    np.testing.assert_allclose(module.y.detach(), expected, atol=1e-5)
    assert (module.y == 0).all(1).tolist() == (expected == 0).all(1).tolist() != [False] * 12


class Small(BilevelLightningModule):
    def __init__(self, x, upper, lower, terms, size=3, **kwargs):
        super().__init__(**kwargs)
        self.x, self.y = nn.Parameter(torch.tensor(x).double()), nn.Parameter(torch.zeros(size).double())
        self.upper, self.lower, self.terms = upper, lower, terms

    def upper_parameters(self):
        return [self.x]

    def proximal_terms(self):
        return self.terms(self)

    def upper_loss(self, batch):
        return self.upper(self.x, self.y)

    def lower_loss(self, batch):
        return self.lower(self.x, self.y)


def distance(y, target):
    return (y - torch.as_tensor(target)).square().sum() / 2


@pytest.mark.parametrize(
    ("x", "upper", "lower", "terms", "expected"),
    [
        (
            [0.25, 0.25, 0.5],
            lambda x, y: distance(y, [1.0, 0.5, -1.0]),
            lambda x, y: distance(y, x),
            lambda m: [Simplex(m.x)],
            [0.75, 0.25, 0.0],
        ),
        (  # y is (3, 4, 0) shortened by exp(x), and the group of its last entry stays empty.
            0.0,
            lambda x, y: distance(y, [1.5, 2.0, 1.0]),
            lambda x, y: distance(y, [3.0, 4.0, 0.5]),
            lambda m: [GroupL1(m.y, m.x.exp(), torch.tensor([0, 0, 1]))],
            [1.5, 2.0, 0.0],
        ),
        (  # A ball, whose radius is learned.
            0.0,
            lambda x, y: distance(y, [1.5, 2.0, 1.0]),
            lambda x, y: distance(y, [3.0, 4.0, 0.0]),
            lambda m: [Proximal(m.y, lambda u, step: u * m.x.exp() / u.norm().clamp_min(m.x.exp()), None)],
            [1.5, 2.0, 0.0],
        ),
    ],
    ids=["simplex", "groups", "own map"],
)
def test_a_small_problem_reaches_its_answer(x, upper, lower, terms, expected):
    fit(module := Small(x, upper, lower, terms), 150)
    assert module.y.tolist() == pytest.approx(expected, abs=1e-5)
    assert min(module.y[2].abs(), module.x.flatten()[-1].abs()) == 0
    assert certify(module).solved


@given(st.lists(st.floats(-100, 100), min_size=1, max_size=8))
def test_the_simplex_projection_is_the_nearest_point(entries):
    point = torch.tensor(entries, dtype=torch.float64)
    image = Simplex(point).prox(point, 1.0)
    assert image.min() >= 0
    assert image.sum().item() == pytest.approx(1)
    assert ((torch.eye(len(point)) - image) @ (point - image)).max() < 1e-9  # No corner lies on the point's side.


def test_abs_in_the_lower_loss_is_pointed_to_the_hook(messages):
    class Inline(LassoProblem):
        def proximal_terms(self):
            return []

        def lower_loss(self, batch):
            return super().lower_loss(batch) + self.x.exp() * self.y.abs().sum()

    fit(LassoProblem(), 20, report=True)
    assert "proximal_terms" not in messages.getvalue()
    fit(Inline(), 20, report=True)
    assert "proximal_terms" in messages.getvalue()


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        (lambda m: [L1(m.y, -1.0)], "L1 on y is negative"),
        (lambda m: [L1(m.y, torch.ones(2))], r"shape \(2,\), which does not broadcast"),
        (lambda m: [L1(m.x, 1.0)], "on the upper parameter x"),
        (lambda m: [L1(m.y[:2], 1.0)], "not a parameter"),
        (lambda m: [L1(m.y, 1.0), Simplex(m.y)], "beside another term"),
        (lambda m: [GroupL1(m.y, 1.0, torch.tensor([0, 1]))], "`groups` got"),
        (lambda m: [Proximal(m.y, lambda u, step: u[:1], None)], r"must return a tensor of shape \(3,\)"),
        (lambda m: [m.y.abs().sum()], "Return terms on the module's own parameters"),
    ],
)
def test_a_mistake_is_named(terms, message):
    with pytest.raises(SetupError, match=message):
        fit(Small(0.0, distance, distance, terms), 1)


def test_y_follows_a_long_step_of_x_among_correlated_features():
    inputs, labels = load_breast_cancer(return_X_y=True)
    inputs, labels = torch.tensor((inputs - inputs.mean(0)) / inputs.std(0))[::4], torch.tensor(labels).double()[::4]

    def loss(x, y):
        return nn.functional.binary_cross_entropy_with_logits(inputs @ y, labels)

    module = Small(-2.5, loss, loss, lambda m: [L1(m.y, m.x.exp())], size=30, solver=LowerOnly())
    fit(module, 200)
    module.x.data.sub_(0.5)
    with inspecting(module, None, None) as (oracle, _), oracle.session(observe=False):
        y = solve_lower(oracle, oracle.origin, 400).point.y.requires_grad_()
    pull = -torch.autograd.grad(loss(None, y), y)[0] / np.exp(-3)  # It is in the subdifferential of the norm.
    torch.testing.assert_close(pull[y != 0], y[y != 0].sign(), rtol=0, atol=1e-6)
    assert pull[y == 0].abs().max() < 1


@pytest.mark.slow
def test_total_variation_gets_to_a_grids_best_though_newtons_steps_lose_the_way():
    generator = torch.Generator().manual_seed(0)
    signal = torch.tensor([0.0, 2.0, -1.0, 1.0]).repeat_interleave(25)
    seen, other = signal + 0.4 * torch.randn(2, 100, generator=generator)
    sums, bar = np.tri(100), np.inf
    for strength in np.geomspace(1e-3, 0.1, 15):
        y = Lasso(strength, fit_intercept=False, max_iter=10**5, tol=1e-8).fit(sums, seen).coef_
        bar = min(bar, np.mean((sums @ y - other.numpy()) ** 2))

    module = Small(
        -1.0,
        lambda x, y: (y.cumsum(0) - other).square().mean(),
        lambda x, y: (y.cumsum(0) - seen).square().mean() / 2,
        lambda m: [L1(m.y, m.x.exp())],
        size=100,
    ).float()
    fit(module, 1000)
    assert module.upper_loss(None).item() < 1.05 * bar
