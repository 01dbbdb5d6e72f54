"""The default solver with an x that is large for the upper data, and the L-BFGS steps that it then takes."""

from types import SimpleNamespace

import pytest
import torch
from torch import nn
from torch.nn import functional

from benchmarks.hard import Formula
from lightning_bilevel import AdaptiveTPHSD, BilevelLightningModule
from lightning_bilevel.solvers.adaptive.descent import Descent
from lightning_bilevel.solvers.adaptive.metric import Metric
from lightning_bilevel.solvers.adaptive.secant import Secant
from tests.support import Regression, fit, flat, regression_data


class Crowded(BilevelLightningModule):
    """600 sample weights, 40% of them on wrong labels, and 40 trusted samples, all kept in the module."""

    def __init__(self, **kwargs):
        super().__init__(**kwargs)
        generator = torch.Generator().manual_seed(0)
        self.truth = torch.randint(2, (2640,), generator=generator)
        inputs = torch.randn(2640, 60, generator=generator) + 0.2 * (2 * self.truth[:, None] - 1)
        self.register_buffer("inputs", inputs, persistent=False)
        self.labels = self.truth[:600] ^ (torch.rand(600, generator=generator) < 0.4)
        self.x, self.y = nn.Parameter(torch.zeros(600)), nn.Parameter(torch.zeros(60, 2))

    def upper_parameters(self):
        return [self.x]

    def upper_loss(self, batch):
        return functional.cross_entropy(self.inputs[600:640] @ self.y, self.truth[600:640])

    def lower_loss(self, batch):
        losses = functional.cross_entropy(self.inputs[:600] @ self.y, self.labels, reduction="none")
        return (self.x.sigmoid() * losses).mean() + 5e-4 * self.y.square().sum()

    def test_loss(self):
        return functional.cross_entropy(self.inputs[640:] @ self.y, self.truth[640:]).item()


@pytest.fixture(params=["a linear layer", "any other y"])
def both_forms(request, monkeypatch):
    if request.param == "any other y":
        monkeypatch.setattr(Metric, "measure", lambda oracle: Metric())


@pytest.mark.usefixtures("both_forms")
def test_a_large_x_does_not_get_worse_the_longer_it_runs():
    short, long, free = Crowded(), Crowded(), Crowded(solver=AdaptiveTPHSD(hold_back=False))
    for module, steps in ((short, 150), (long, 1500), (free, 600)):
        fit(module, steps)
    assert long.test_loss() < short.test_loss() + 0.02
    assert free.test_loss() > long.test_loss() + 0.1


@pytest.mark.parametrize("scales", [(1e6, 1), (1, 1e-6), (1e-3, 1e6)])
@pytest.mark.usefixtures("both_forms")
def test_the_scale_of_a_loss_changes_no_step(scales):
    class Scaled(Crowded):
        def upper_loss(self, batch):
            return scales[0] * super().upper_loss(batch)

        def lower_loss(self, batch):
            return scales[1] * super().lower_loss(batch)

    modules = [kind(solver=AdaptiveTPHSD(hessian_product="exact")).double() for kind in (Crowded, Scaled)]
    for module in modules:
        fit(module, 20)
    assert modules[1].solver_state.descent.brisk
    torch.testing.assert_close(*map(flat, modules), rtol=0, atol=1e-5)


@pytest.mark.usefixtures("both_forms")
def test_a_run_resumes_exactly():
    class Interrupted(Crowded):
        def on_train_batch_end(self, *_):
            if self.global_step == 12:
                self.trainer.save_checkpoint("middle.ckpt")

    whole, resumed = Interrupted(), Crowded()
    fit(whole, 30)
    fit(resumed, 30, ckpt_path="middle.ckpt")
    assert torch.equal(flat(resumed), flat(whole))


@pytest.mark.usefixtures("both_forms")
def test_it_recovers_from_a_non_finite_step():
    class OneBadStep(Crowded):
        def lower_loss(self, batch):
            return super().lower_loss(batch) * (torch.nan if self.global_step == 12 else 1.0)

    plain, troubled = Crowded(), OneBadStep()
    for module in (plain, troubled):
        fit(module, 150)
    assert troubled.solver_state.descent.retreats >= 1
    assert troubled.test_loss() == pytest.approx(plain.test_loss(), abs=0.02)


@pytest.mark.usefixtures("both_forms")
def test_noise_ends_the_steps_of_l_bfgs_and_frees_their_pairs():
    class LaterNoise(Crowded):
        def lower_loss(self, batch):
            return super().lower_loss(batch) * (1 + 0.1 * torch.rand(()) * (self.global_step >= 5))

    module = LaterNoise()
    fit(module, 15)
    state = module.solver_state
    assert (state.descent.noisy, state.descent.brisk) == (True, False)
    assert state.descent.secant == state.multiplier.secant == Secant()


def test_minibatches_never_begin_them(monkeypatch):
    monkeypatch.delattr(Secant, "learn")
    module = Regression(solver=AdaptiveTPHSD(hold_back=True))
    fit(module, 10, regression_data())
    assert module.solver_state.restraint.active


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
    module = Formula(lambda x, y: y * y, lambda x, y: h * x.exp() * y * y, [0.0] * 20, [1.0] * 20, solver=solver)
    fit(module.to(dtype), 700)
    assert module.y.norm() < 1e-15
    assert module.solver_state.descent.retreats == 0


def test_a_few_steps_go_further_than_they_would_with_momentum(monkeypatch):
    monkeypatch.setattr(Metric, "measure", lambda oracle: Metric())
    brisk, slow = Crowded(), Crowded()
    fit(brisk, 15)
    monkeypatch.setattr(Descent, "hasten", lambda self: None)
    fit(slow, 15)
    assert brisk.upper_loss(None) < 0.8 * slow.upper_loss(None)


HOST = SimpleNamespace(read=lambda *scalars: [float(scalar) for scalar in scalars])


@pytest.mark.parametrize(
    ("curvature", "shift", "learned"),
    [(0.5, 0, 0.5), (0.5, 0.2, 0.7), (0.001, 0, 0.1), (-3.0, 0, 0.1), (50.0, 0, 1.0)],
    ids=["true", "shifted", "too flat", "negative", "too stiff"],
)
def test_what_a_pair_teaches(curvature, shift, learned):
    secant, along = Secant(), torch.tensor([3.0, 4.0])
    for point in (along, 2 * along):
        secant.learn(HOST, point, curvature * point, norm=1.0, floor=0.1, shift=shift)
    torch.testing.assert_close(secant.move(along, rate=1.0), -along / learned)
