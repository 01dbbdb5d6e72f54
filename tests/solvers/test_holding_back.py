"""The default solver with an x that is large for the upper data."""

from functools import partial

import pytest
import torch
from torch import nn
from torch.nn.functional import cross_entropy
from torch.utils.data import DataLoader, TensorDataset

from benchmarks.solvers.crowded import Crowded
from benchmarks.solvers.hard import Formula
from lightning_bilevel import AdaptiveTPHSD, BilevelLightningModule
from tests.support import Weighted, fit, flat, labelled, share_right


@pytest.mark.slow
def test_a_large_x_does_not_get_worse_the_longer_it_runs():
    short, long, free = Crowded(), Crowded(), Crowded(solver=AdaptiveTPHSD(hold_back=False))
    for module, steps in ((short, 150), (long, 1500), (free, 600)):
        fit(module, steps)
    assert long.test_loss() < short.test_loss() + 0.02
    assert free.test_loss() > long.test_loss() + 0.1


@pytest.mark.parametrize("scales", [(1e6, 1), (1, 1e-6), (1e-3, 1e6)])
def test_the_scale_of_a_loss_changes_no_step(scales):
    class Scaled(Crowded):
        def upper_loss(self, batch):
            return scales[0] * super().upper_loss(batch)

        def lower_loss(self, batch):
            return scales[1] * super().lower_loss(batch)

    modules = [kind(solver=AdaptiveTPHSD(hessian_product="exact")).double() for kind in (Crowded, Scaled)]
    for module in modules:
        fit(module, 20)
    assert modules[1].x.any()
    torch.testing.assert_close(*map(flat, modules), rtol=0, atol=1e-5)


def test_a_run_resumes_exactly():
    class Interrupted(Crowded):
        def on_train_batch_end(self, *_):
            if self.global_step == 21:
                self.trainer.save_checkpoint("middle.ckpt")

    whole, resumed = Interrupted(), Crowded()
    fit(whole, 30)
    fit(resumed, 30, ckpt_path="middle.ckpt")
    assert torch.equal(flat(resumed), flat(whole))


def test_it_recovers_from_a_non_finite_step():
    class OneBadStep(Crowded):
        def lower_loss(self, batch):
            return super().lower_loss(batch) * (torch.nan if self.global_step == 12 else 1.0)

    plain, troubled = Crowded(), OneBadStep()
    for module in (plain, troubled):
        fit(module, 150)
    assert troubled.solver_state.descent.retreats >= 1
    assert troubled.test_loss() == pytest.approx(plain.test_loss(), abs=0.02)


class Tracking(BilevelLightningModule):
    """g = ½ yᵀHy - xᵀy with curvatures from 1 to 0.02, and f = ½‖y - 1‖²."""

    def __init__(self):
        super().__init__(solver=AdaptiveTPHSD(hold_back=True))
        self.x, self.y = nn.Parameter(torch.zeros(200)), nn.Parameter(torch.ones(200) * 3)
        self.curvatures = torch.logspace(0, -1.7, 200)

    def upper_parameters(self):
        return [self.x]

    def upper_loss(self, batch):
        return (self.y - 1).square().sum() / 2

    def lower_loss(self, batch):
        return (self.curvatures * self.y.square()).sum() / 2 - self.x @ self.y


def test_the_refit_comes_near_a_known_optimum_inside_the_ball():
    module = Tracking()
    fit(module, 400)
    assert (module.x / module.curvatures - 1).square().sum() / 2 < 2  # From 100 at the start. The optimum is 0.


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_steps_that_shrink_below_the_range_of_their_squares_do_no_harm(dtype):
    h = torch.logspace(0, -1, 20, dtype=dtype)
    solver = AdaptiveTPHSD(hold_back=True)

    def lower(x, y):  # x can do little to the conditioning, so y converges at full speed.
        return h * (10 + x.tanh()) * y * y

    module = Formula(lambda x, y: y * y, lower, [0.0] * 20, [1.0] * 20, solver=solver)
    seen = []
    module.on_train_batch_end = lambda *_: seen.append((module.y.norm().item(), module.solver_state.descent.retreats))
    fit(module.to(dtype), 700)
    assert module.y.norm() < 1e-15
    assert len({retreats for size, retreats in seen if size < 1e-3}) == 1  # No step is taken back once y is small.


@pytest.mark.parametrize(
    ("options", "scale", "batch_size", "precision"),
    [
        ({}, 1, 400, "32-true"),
        ({"decay": 10.0}, 1, 400, "32-true"),
        ({}, 1000, 400, "32-true"),
        ({"dropout": 0.3}, 1, 400, "32-true"),
        ({}, 1, 64, "32-true"),
        ({}, 1, 400, "bf16-mixed"),
        ({"gradient_clip_val": 0.02}, 1, 400, "32-true"),
        ({"solver": AdaptiveTPHSD(upper_optimizer=partial(torch.optim.Adam, lr=0.3, eps=1e-12))}, 1, 400, "32-true"),
    ],
    ids=["plain", "penalty", "huge inputs", "dropout", "minibatches", "mixed precision", "clipping", "own optimiser"],
)
def test_most_wrong_labels_get_a_negative_logit(options, scale, batch_size, precision):
    module = Weighted(**options)
    fit(module, 200, labelled(batch_size, scale), precision=precision)
    assert module.solver_state.coordinates.x_per_sample
    assert share_right(module) > (0.6 if "decay" in options else 0.75)


class Prototypes(BilevelLightningModule):
    """Three rows of 50 features, from which a linear classifier is to learn three classes."""

    def __init__(self):
        super().__init__()
        self.x, self.y = nn.Parameter(0.3 * torch.randn(3, 50)), nn.Parameter(torch.zeros(50, 3))
        self.released = []

    def upper_parameters(self):
        return [self.x]

    def upper_loss(self, batch):
        return cross_entropy(batch[0] @ self.y, batch[1])

    def lower_loss(self, batch):
        return cross_entropy(self.x @ self.y, torch.arange(3)) + 0.05 * self.y.square().sum()

    def on_train_batch_end(self, *_):
        self.released.append(self.solver_state.coordinates.held_out.passed)


@pytest.mark.parametrize("informative", [True, False])
def test_x_is_released_only_if_held_out_rows_confirm_its_moves(informative):
    labels = torch.randint(3, (2400,))
    inputs = torch.randn(2400, 50) + informative * 0.4 * torch.randn(3, 50)[labels]
    fit(module := Prototypes(), 120, DataLoader(TensorDataset(inputs[:400], labels[:400]), 32, shuffle=True))
    assert module.solver_state.coordinates.x_per_sample
    assert any(module.released) == informative
    assert (((inputs[400:] @ module.y).argmax(1) == labels[400:]).float().mean() > 0.9) == informative
