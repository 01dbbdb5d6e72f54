"""The learnable forms against torch's own."""

import pytest
import torch
from torch.nn import functional

from lightning_bilevel import learnable


@pytest.mark.parametrize("reduction", ["mean", "sum", "none"])
@pytest.mark.parametrize("shape", [(7,), (7, 2, 3), ()])
@pytest.mark.parametrize("soft", [False, True])
@pytest.mark.parametrize("weight", [None, torch.tensor([0.5, 2.0, 1.0, 3.0])])
def test_the_cross_entropy_is_torch_s(reduction, shape, soft, weight):
    logits = torch.randn(*shape[:1], 4, *shape[1:])
    targets = torch.randn_like(logits).softmax(min(1, len(shape))) if soft else torch.randint(4, shape)
    options = {"reduction": reduction, **({} if soft or not shape else {"ignore_index": 1})}
    torch.testing.assert_close(
        learnable.cross_entropy(logits, targets, weight, label_smoothing=torch.tensor(0.2), **options),
        functional.cross_entropy(logits, targets, weight, label_smoothing=0.2, **options),
    )


def test_the_loss_is_the_plain_one_in_evaluation_mode():
    loss, logits, targets = (
        learnable.CrossEntropyLoss(torch.rand(4), label_smoothing=0.3),
        torch.randn(5, 4),
        torch.arange(5) % 4,
    )
    assert loss(logits, targets) != functional.cross_entropy(logits, targets)
    torch.testing.assert_close(loss.eval()(logits, targets), functional.cross_entropy(logits, targets))


@pytest.mark.parametrize("gradient", [False, True])
def test_dropout_has_the_mean_and_the_variance_of_torch_s(gradient):
    outputs = learnable.dropout(torch.ones(200_000), torch.tensor(0.3, requires_grad=gradient))
    assert (outputs.mean().item(), outputs.var().item()) == pytest.approx((1, 0.3 / 0.7), rel=0.02)


def test_the_gradient_of_dropout_is_that_of_its_expectation():
    p = torch.tensor(0.3, requires_grad=True)
    learnable.dropout(torch.ones(400_000), p).square().mean().backward()  # 1 / (1 - p)
    assert p.grad.item() == pytest.approx(1 / 0.7**2, rel=0.02)


def test_dropout_is_off_in_evaluation_mode():
    assert learnable.Dropout(0.5).eval()(inputs := torch.randn(9)) is inputs
