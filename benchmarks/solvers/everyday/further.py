"""Further jobs, with other kinds of x: a logit, several logarithms, a mixture, and a plain coefficient."""

import math
from functools import partial

import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy, mse_loss

from benchmarks.solvers.everyday.classic import DECAYS
from benchmarks.solvers.everyday.parts import Job, Learner, Variant, cut, digits, half_square, perceptron, supervised
from lightning_bilevel import AdaptiveTPHSD, LearnedWeightDecay


def label_smoothing(variant: Variant) -> Job:
    def lower(module: Learner, inputs: Tensor, labels: Tensor) -> Tensor:
        logits = module(inputs)
        loss = cross_entropy(logits, labels).lerp(-logits.log_softmax(1).mean(), module.x.sigmoid())
        return loss + 1e-4 * half_square(module.net)

    def build(share: float) -> Learner:
        return Learner(perceptron(variant, 64, 32, 10), math.log(share / (1 - share)), lower)

    splits = digits(variant.seed, 300, 500, 0.2)
    return supervised(build, splits, variant, starts=(1e-4, 0.9), grid=(0.005, 0.015, 0.05, 0.15))


def decay_for_each_layer(variant: Variant) -> Job:
    """Three layers, so a strong decay leaves a network of zeros that no weaker one revives."""

    def build(decay: float) -> LearnedWeightDecay:
        return LearnedWeightDecay(perceptron(variant, 64, 32, 32, 10), per="layer", initial_decay=decay)

    return supervised(build, digits(variant.seed, 400, 400, 0.2), variant, starts=(1e-5, 0.2), grid=(3e-3, 8e-3, 2e-2))


def decay_for_each_input(variant: Variant) -> Job:
    """64 decays for the first layer and one for the rest: too many for the double loop, and too few to be held back."""

    def lower(module: Learner, inputs: Tensor, labels: Tensor) -> Tensor:
        (first, *rest), decays = module.net.parameters(), module.x.exp()
        penalty = decays[:-1] @ first.square().sum(0) + decays[-1] * sum(weight.square().sum() for weight in rest)
        return cross_entropy(module(inputs), labels) + penalty / 2

    def build(decay: float) -> Learner:
        return Learner(perceptron(variant, 64, 32, 10), torch.full((65,), math.log(decay)), lower)

    return supervised(build, digits(variant.seed, 300, 500, 0.2), variant, starts=(1e-5, 0.1), grid=DECAYS[1:4])


def decay_under_adam(variant: Variant) -> Job:
    """The user's own optimiser trains y, and the decay is x²."""

    def build(decay: float) -> LearnedWeightDecay:
        solver = AdaptiveTPHSD(lower_optimizer=partial(torch.optim.Adam, lr=3e-3))
        return LearnedWeightDecay(perceptron(variant, 64, 64, 10), initial_decay=decay, form="square", solver=solver)

    return supervised(build, digits(variant.seed, 300, 500, 0.3), variant, starts=(1e-5, 0.1), grid=DECAYS)


def source_mixture(variant: Variant) -> Job:
    """Five sources of digits, with 0% to 90% of wrong labels. A start says how far the worst ones are favoured."""
    sources, wrong = torch.arange(600) % 5, torch.tensor([0.0, 0.0, 0.3, 0.6, 0.9])
    train, validation, test = digits(variant.seed, 600, 300, wrong[sources])

    def lower(module: Learner, inputs: Tensor, labels: Tensor, source: Tensor) -> Tensor:
        losses = cross_entropy(module(inputs), labels, reduction="none")
        return (5 * module.x.softmax(0)[source] * losses).mean() + 2e-3 * half_square(module.net)

    def build(favour: float) -> Learner:
        return Learner(perceptron(variant, 64, 32, 10), favour * wrong, lower)

    return supervised(build, ((*train, sources), validation, test), variant, starts=(0.0, 3.0), grid=(-8.0, -15.0))


def robust_regression(variant: Variant) -> Job:
    """The width of a pseudo-Huber loss and a decay, for a network of 49 weights on targets with outliers."""
    generator = torch.Generator().manual_seed(variant.seed)
    inputs = 4 * torch.rand(1300, 1, generator=generator) - 2
    targets = torch.sin(2 * inputs) + 0.2 * torch.randn(1300, 1, generator=generator)
    targets[:20] += 8 * torch.rand(20, 1, generator=generator)

    def lower(module: Learner, inputs: Tensor, targets: Tensor) -> Tensor:
        width, decay = module.x.exp()
        return (width * (module(inputs) - targets).hypot(width)).mean() - width**2 + decay * half_square(module.net)

    def build(start: tuple[float, float]) -> Learner:
        return Learner(perceptron(variant, 1, 16, 1), torch.tensor(start).log(), lower, mse_loss)

    starts, grid = ((10.0, 1e-5), (1.0, 0.1)), ((0.1, 1e-4), (0.1, 1e-3), (0.3, 1e-3))
    return supervised(build, cut([inputs, targets], 100, 200), variant, starts=starts, grid=grid, batch_size=32)


def plain_ridge(variant: Variant) -> Job:
    """x is the penalty itself, so a step too far makes it negative, and g then has no minimum."""
    generator = torch.Generator().manual_seed(variant.seed)
    inputs = torch.randn(1260, 80, generator=generator)
    targets = inputs @ torch.randn(80, 1, generator=generator) / 8 + torch.randn(1260, 1, generator=generator)

    def lower(module: Learner, inputs: Tensor, targets: Tensor) -> Tensor:
        return mse_loss(module(inputs), targets) / 2 + module.x * half_square(module.net)

    def build(penalty: float) -> Learner:
        torch.manual_seed(variant.seed)
        return Learner(nn.Linear(80, 1), penalty, lower, mse_loss)

    splits = cut([inputs, targets], 60, 200)
    return supervised(build, splits, variant, starts=(0.01, 30.0), grid=(0.3, 0.6, 1.2, 2.4), batch_size=20)
