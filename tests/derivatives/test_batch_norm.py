"""Hessian products through BatchNorm, against torch's own double backward."""

import weakref

import pytest
import torch
from torch import nn
from torch.utils.checkpoint import checkpoint

from lightning_bilevel import LearnedWeightDecay
from lightning_bilevel.derivatives import Oracle, Problem
from lightning_bilevel.derivatives.batches import Part
from lightning_bilevel.derivatives.passes import Precision
from lightning_bilevel.derivatives.torch_compat import batch_norm
from tests.support import Regression, fit, regression_data


class Checkpointed(nn.BatchNorm2d):
    def forward(self, inputs):
        return checkpoint(super().forward, inputs, use_reentrant=False)


def frozen(layer, name):
    getattr(layer, name).requires_grad_(False)
    return layer


# Each is the layers between two linear ones, and whether the lean derivative serves it.
LAYERS = {
    "images": (lambda: [nn.BatchNorm2d(3)], True),
    "features": (lambda: [nn.Flatten(), nn.BatchNorm1d(48)], True),
    "volumes": (lambda: [nn.Unflatten(3, (2, 2)), nn.BatchNorm3d(3)], True),
    "two, with an in-place ReLU": (lambda: [nn.BatchNorm2d(3), nn.ReLU(True), nn.BatchNorm2d(3)], True),
    "a large eps": (lambda: [nn.BatchNorm2d(3, eps=0.5)], True),
    "no weight or bias": (lambda: [nn.BatchNorm2d(3, affine=False)], True),
    "a frozen weight": (lambda: [frozen(nn.BatchNorm2d(3), "weight")], True),
    "a frozen bias": (lambda: [frozen(nn.BatchNorm2d(3), "bias")], True),
    "no running statistics": (lambda: [nn.BatchNorm2d(3, track_running_stats=False).eval()], True),
    "instance norm": (lambda: [nn.InstanceNorm2d(3, affine=True)], True),
    "evaluation mode": (lambda: [nn.BatchNorm2d(3).eval()], False),
    "a checkpoint": (lambda: [Checkpointed(3)], False),
}
DEVICES = ["cpu", pytest.param("cuda", marks=pytest.mark.gpu)]


def problem(name, dtype=torch.float64, device="cpu"):
    """The first BatchNorm acts on the data itself, which has no gradient."""
    head = [nn.Tanh(), nn.Flatten(), nn.Linear(48, 4)]
    model = nn.Sequential(nn.BatchNorm2d(2), nn.Conv2d(2, 3, 2), *LAYERS[name][0](), *head)
    for parameter in model.parameters():
        nn.init.normal_(parameter, std=0.5)
    batch = torch.randn(6, 2, 5, 5, dtype=dtype, device=device), torch.randint(4, (6,), device=device)
    return LearnedWeightDecay(model, per="layer").to(device, dtype), batch


def products(module, batch, precision=None):
    """Two of ours on one graph, and torch's."""
    setup = Problem(module, hessian_product="exact")
    oracle = Oracle(setup, {"lower": [Part(batch, 1.0)]}, precision=precision)
    w, lower = torch.randn_like(oracle.y), oracle.lower(products=True, precise=True)
    ours = [oracle.product(lower, w).joined() for _ in range(2)]
    v = torch.autograd.grad(module.lower_loss(batch), setup.y.parameters, create_graph=True)
    theirs = torch.autograd.grad(v, setup.x.parameters + setup.y.parameters, setup.y.unflatten(w))
    return ours, torch.cat([part.flatten() for part in theirs])


@pytest.fixture
def calls(monkeypatch):
    seen, backward = [], batch_norm._Gradient.backward
    monkeypatch.setattr(batch_norm._Gradient, "backward", lambda *given: seen.append(1) or backward(*given))
    return seen


@pytest.mark.parametrize("device", DEVICES)
@pytest.mark.parametrize("name", LAYERS)
def test_a_product_equals_torchs(name, device, calls):
    ours, theirs = products(*problem(name, device=device))
    assert bool(calls) == LAYERS[name][1]
    for product in ours:
        assert (product - theirs).norm() < 1e-12 * theirs.norm()


@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.bfloat16, 0.05), (torch.float16, 0.01)])
def test_mixed_precision_follows_float32(dtype, tolerance, calls):
    ours, theirs = products(*problem("images", torch.float32), Precision(dtype))
    assert calls
    assert 1e-5 < (ours[0] - theirs).norm() / theirs.norm() < tolerance


def test_the_hooks_keep_no_graph_alive():
    module, batch = problem("images")
    storages = []
    module.model[1].register_forward_hook(lambda *given: storages.append(weakref.ref(given[-1].untyped_storage())))
    oracle = Oracle(Problem(module, hessian_product="exact"), {"lower": [Part(batch, 1.0)]})
    with oracle.session():
        oracle.lower(products=True)
        assert storages[-1]() is not None
    assert not any(storage() is not None for storage in storages)


def test_the_watchdog_judges_in_evaluation_mode_and_takes_the_running_statistics_back_with_y():
    class Deployed(Regression):
        """x does no harm in training mode, and much in evaluation mode."""

        def upper_loss(self, batch):
            return super().upper_loss(batch) - self.x.sum() + (0 if self.training else 100 * (self.x + 2).abs().sum())

        def on_train_batch_end(self, *_):
            watchdog, layer = self.solver_state.watchdog, self.net[1]
            if watchdog.returns and not returned:
                returned.append((watchdog.kept[2:], [layer.running_mean.clone(), layer.running_var.clone()]))

    module, returned = Deployed(batch_norm=True), []
    fit(module, 200, regression_data())
    torch.testing.assert_close(*returned[0], rtol=0, atol=0)
    assert (module.x + 2).abs().max() < 0.2
    assert module.net[1].num_batches_tracked == 200
