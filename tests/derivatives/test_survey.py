"""The survey knows a loss by the names of autograd's nodes. If torch renames one, a test here fails."""

import pytest
import torch
from torch import nn
from torch.nn import functional
from torch.utils.checkpoint import checkpoint

from lightning_bilevel.derivatives.survey import survey_loss


def survey(operation):
    module = nn.Module()
    module.y = nn.Parameter(torch.randn(4, 2, 6))
    module.lower_loss = lambda _: operation(module.y).sum()
    return survey_loss(module, "lower", None, torch.device("cpu"))


KINKS = {
    "relu": torch.relu,
    "relu6": functional.relu6,
    "leaky_relu": functional.leaky_relu,
    "prelu": lambda y: functional.prelu(y, torch.ones(1)),
    "rrelu": functional.rrelu,
    "threshold": lambda y: functional.threshold(y, 0.1, 0.0),
    "hardtanh": functional.hardtanh,
    "hardswish": functional.hardswish,
    "hardsigmoid": functional.hardsigmoid,
    "abs": torch.abs,
    "l1_loss": lambda y: functional.l1_loss(y, torch.zeros_like(y)),
    "clamp": lambda y: y.clamp(0, 1),
    "clamp_min": lambda y: y.clamp_min(0),
    "max": torch.max,
    "maximum": lambda y: torch.maximum(y, -y),
    "min": torch.min,
    "amax": torch.amax,
    "amin": torch.amin,
    "max_pool1d": lambda y: functional.max_pool1d(y, 2),
    "max_pool2d": lambda y: functional.max_pool2d(y, 2),
    "adaptive_max_pool2d": lambda y: functional.adaptive_max_pool2d(y, 1),
    "topk": lambda y: y.topk(2).values,
    "sort": lambda y: y.sort().values,
    "median": torch.median,
}


@pytest.mark.parametrize("name", KINKS)
def test_a_kink_is_seen(name):
    assert "kinks" in survey(KINKS[name]).traits


@pytest.mark.parametrize("smooth", [torch.tanh, functional.gelu, functional.softplus, lambda y: y.logsumexp(0)])
def test_a_smooth_loss_has_no_trait(smooth):
    assert not survey(smooth).traits


@pytest.mark.parametrize(
    ("operation", "traits"),
    [
        (lambda y: y.norm(dim=0), {"abs"}),
        (nn.BatchNorm1d(2), {"batch_norm", "batch_statistics"}),
        (nn.BatchNorm1d(2).eval(), {"batch_norm"}),
        (lambda y: functional.scaled_dot_product_attention(*[y[None]] * 3), {"attention"}),
        (lambda y: checkpoint(torch.tanh, y, use_reentrant=True), {"reentrant", "custom"}),
        (lambda y: torch.compile(lambda y: y.tanh(), backend="aot_eager")(y), {"compiled", "custom"}),
    ],
    ids=["norm", "batch statistics", "running statistics", "attention", "reentrant", "compiled"],
)
def test_another_trait_is_seen(operation, traits):
    assert survey(operation).traits == traits


@pytest.mark.parametrize(
    "loss",
    [
        functional.mse_loss,
        functional.huber_loss,
        functional.smooth_l1_loss,
        functional.soft_margin_loss,
        functional.binary_cross_entropy_with_logits,
        lambda y, targets: functional.cross_entropy(y.flatten(1), targets[:, 0, 0].long()),
    ],
)
def test_the_targets_of_a_supervised_loss_are_counted(loss):
    assert survey(lambda y: loss(y, torch.ones_like(y))).samples == {4}


@pytest.mark.parametrize("view", [torch.flatten, lambda y: y[0].T, lambda y: y[1:], lambda y: torch.cat([y, y])])
def test_a_sparse_penalty_is_seen_through_a_view(view):
    assert survey(lambda y: view(y).abs()).sparse == {"y"}
