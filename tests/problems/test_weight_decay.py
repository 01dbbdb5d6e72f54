"""Learning weight decay."""

import pytest
import torch
from torch import nn
from torch.utils.data import TensorDataset

from lightning_bilevel import BilevelDataModule, CIFAR10Problem, LearnedWeightDecay
from tests.support import fit, slow


@pytest.mark.parametrize(("per", "count"), [("model", 1), ("layer", 2), ("weight", 11)])
def test_the_penalty_is_sgds_weight_decay(per, count):
    module = LearnedWeightDecay(nn.Sequential(nn.Linear(3, 2), nn.Linear(2, 1)), per=per, initial_decay=0.25)
    assert sum(x.numel() for x in module.upper_parameters()) == count
    module.penalty().backward()
    assert all(torch.allclose(weight.grad, 0.25 * weight) for weight in module.model.parameters())


@pytest.mark.parametrize("start", [1e-3, slow(20.0)])
@pytest.mark.parametrize(("batch_size", "slack"), [(1000, 1e-4), (20, 0.015)])
def test_one_decay_does_as_well_as_the_best_of_a_fine_grid(start, batch_size, slack):
    inputs = torch.randn(260, 30, dtype=torch.float64)
    targets = inputs @ torch.randn(30, 1, dtype=torch.float64) / 8 + torch.randn(260, 1)

    def exact_loss(decay):
        weights = torch.linalg.solve(
            inputs[:60].T @ inputs[:60] + 30 * decay * torch.eye(30), inputs[:60].T @ targets[:60]
        )
        return (inputs[60:] @ weights - targets[60:]).square().mean().item()

    module = LearnedWeightDecay(nn.Linear(30, 1, bias=False).double(), nn.MSELoss(), initial_decay=start)
    upper, lower = TensorDataset(inputs[60:], targets[60:]), TensorDataset(inputs[:60], targets[:60])
    fit(module, 600, BilevelDataModule(upper, lower, batch_size, steps_per_epoch=100))
    best = min(map(exact_loss, torch.logspace(-3, 2, 200)))
    assert exact_loss(module.decays()["model"]) < (1 + slack) * best < exact_loss(start)


def test_the_cifar10_problem_has_gelu_below_and_relu_above():
    batch = torch.randn(4, 3, 32, 32), torch.arange(4)
    module, without = CIFAR10Problem(initial_x=0.5), CIFAR10Problem(penalty_in_upper=False)
    penalty = sum(weight.square().sum() for weight in module.model.parameters()) / 8

    def loss(problem, activation):
        return nn.functional.cross_entropy(problem.model(batch[0], activation), batch[1])

    assert torch.allclose(module.lower_loss(batch), loss(module, nn.GELU()) + penalty)
    assert torch.allclose(module.upper_loss(batch), loss(module, nn.ReLU()) + penalty)
    assert torch.allclose(without.upper_loss(batch), loss(without, nn.ReLU()))
