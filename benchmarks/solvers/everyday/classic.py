"""The classic applications of bilevel optimisation, each at a size that runs in seconds."""

import math
from typing import Any

import numpy as np
import torch
from scipy.optimize import lsq_linear
from sklearn.linear_model import Lasso
from torch import Tensor, nn
from torch.nn.functional import cross_entropy, mse_loss

from benchmarks.solvers.everyday.parts import (
    Job,
    Learner,
    Variant,
    cifar10,
    cut,
    digits,
    half_square,
    perceptron,
    supervised,
)
from benchmarks.solvers.hard import Formula
from lightning_bilevel import LearnedWeightDecay, refit

DECAYS = (1e-3, 3e-3, 6e-3, 1e-2, 2e-2)


def decay_perceptron(variant: Variant) -> Job:
    def build(decay: float) -> LearnedWeightDecay:
        return LearnedWeightDecay(perceptron(variant, 64, 32, 10), initial_decay=decay)

    return supervised(build, digits(variant.seed, 300, 500, 0.2), variant, starts=(1e-5, 0.1), grid=DECAYS)


def decay_linear(variant: Variant) -> Job:
    def build(decay: float) -> LearnedWeightDecay:
        return LearnedWeightDecay(perceptron(variant, 64, 10), initial_decay=decay)

    return supervised(build, digits(variant.seed, 300, 500, 0.2), variant, starts=(1e-5, 0.1), grid=DECAYS[:4])


def decay_convolutions(variant: Variant) -> Job:
    """3,000 images of CIFAR-10 for training, 1,000 for validation and 2,000 for testing."""

    def build(decay: float) -> LearnedWeightDecay:
        torch.manual_seed(variant.seed)
        activation = nn.GELU if variant.smooth else nn.ReLU
        layers = [nn.Conv2d(3, 16, 4, 2, 1), activation(), nn.Conv2d(16, 32, 4, 2, 1), activation(), nn.AvgPool2d(2)]
        return LearnedWeightDecay(nn.Sequential(*layers, nn.Flatten(), nn.Linear(512, 10)), initial_decay=decay)

    rows = torch.randperm(9000, generator=torch.Generator().manual_seed(variant.seed))[:6000]
    splits = cut([column[rows] for column in cifar10(variant.cifar10)], 3000, 1000)
    return supervised(build, splits, variant, starts=(1e-5, 0.3), grid=(2e-2, 3.5e-2), steps=1500)


def input_noise(variant: Variant) -> Job:
    def lower(module: Learner, inputs: Tensor, labels: Tensor) -> Tensor:
        noisy = inputs + module.x.exp() * torch.randn_like(inputs)
        return cross_entropy(module(noisy), labels) + 1e-4 * half_square(module.net)

    def build(level: float) -> Learner:
        return Learner(perceptron(variant, 64, 32, 10), math.log(level), lower)

    splits = digits(variant.seed, 300, 500, 0.2)
    return supervised(build, splits, variant, starts=(0.05, 1.0), grid=(0.2, 0.3, 0.4, 0.55))


def lasso(variant: Variant) -> Job:
    """60 rows and 100 features, of which 8 count. |w| is smoothed, and scikit-learn's Lasso is the judge."""
    generator = torch.Generator().manual_seed(variant.seed)
    inputs = torch.randn(1360, 100, generator=generator)
    targets = inputs[:, :8] @ torch.tensor([2, -2, 1.5, -1.5, 1, -1, 0.5, -0.5]) + torch.randn(
        1360, generator=generator
    )
    train, validation, test = splits = cut([inputs, targets[:, None]], 60, 300)

    def lower(module: Learner, inputs: Tensor, targets: Tensor) -> Tensor:
        return mse_loss(module(inputs), targets) / 2 + module.x.exp() * (module.net.weight**2 + 1e-4).sqrt().sum()

    def build(strength: float) -> Learner:
        net = nn.Linear(100, 1, bias=False)
        nn.init.zeros_(net.weight)
        return Learner(net, math.log(strength), lower, mse_loss)

    def exact(module: Learner) -> list[float]:
        fitted = Lasso(module.x.exp().item(), fit_intercept=False, max_iter=50_000).fit(*(t.double() for t in train))
        return [float(np.mean((fitted.predict(a.double()) - b[:, 0].numpy()) ** 2)) for a, b in (test, validation)]

    grid = np.geomspace(0.03, 0.5, 12).tolist()
    return supervised(build, splits, variant, starts=(0.01, 1.0), grid=grid, exact=exact, batch_size=30)


def total_variation(variant: Variant) -> Job:
    """Denoising 200 points of a step signal. The jumps are smoothed, and the exact dual solution is the judge."""
    clean = torch.tensor([0, 1, -0.5, 2, 0.5, 1.5, 0, -1]).repeat_interleave(25)
    noisy = clean + 0.3 * torch.randn(200, generator=torch.Generator().manual_seed(variant.seed))

    def lower(x: Tensor, y: Tensor) -> Tensor:
        return (y - noisy).square().sum() / 2 + x.exp() * (y.diff().square() + 1e-4).sqrt().sum()

    def build(weight: float) -> Formula:
        return Formula(lambda x, y: mse_loss(y, clean), lower, math.log(weight), noisy).float()

    def exact(module: Formula) -> list[float]:
        jumps, signal, weight = np.diff(np.eye(200), axis=0).T, noisy.double().numpy(), module.x.exp().item()
        dual = lsq_linear(jumps, signal, (-weight, weight), tol=1e-8).x
        return [float(np.mean((signal - jumps @ dual - clean.numpy()) ** 2))] * 2

    return Job(build, None, lambda module: module.upper_loss(None), (0.05, 5.0), (0.4, 0.6, 0.9, 1.3), exact=exact)


def _distillation(variant: Variant, *widths: int) -> Job:
    """Ten images stand for 1,000 digits. They start as one real digit each, and the class means are the reference."""
    real, _, test = digits(variant.seed, 1000, 0)
    classes = [real[0][real[1] == label] for label in range(10)]
    images = {"digits": [rows[0] for rows in classes], "means": [rows.mean(0) for rows in classes]}

    def lower(module: Learner, *_: Tensor) -> Tensor:
        return cross_entropy(module(module.x), torch.arange(10)) + 1e-2 * half_square(module.net)

    def build(kind: str) -> Learner:
        return Learner(perceptron(variant, *widths), torch.stack(images[kind]), lower)

    job = supervised(build, (real, real, test), variant, starts=("digits",), batch_size=128)
    job.reference = lambda: build("means")
    return job


def distillation_linear(variant: Variant) -> Job:
    return _distillation(variant, 64, 10)


def distillation_perceptron(variant: Variant) -> Job:
    return _distillation(variant, 64, 32, 10)


def meta_weight_net(variant: Variant) -> Job:
    """A small network weighs each sample by its loss. Training on the right labels alone is the reference."""
    train, validation, test = digits(variant.seed, 600, 200, 0.4)
    right = (train[1] == digits(variant.seed, 600, 200)[0][1]).float()

    def build(kind: str) -> Learner:
        def lower(module: Learner, inputs: Tensor, labels: Tensor, right: Tensor) -> Tensor:
            losses = cross_entropy(module(inputs), labels, reduction="none")
            weights = module.x(losses.detach()[:, None])[:, 0]
            return ((weights * right if kind == "told" else weights) * losses).mean() + 1e-3 * half_square(module.net)

        net = perceptron(variant, 64, 32, 10)
        return Learner(net, nn.Sequential(nn.Linear(1, 20), nn.ReLU(), nn.Linear(20, 1), nn.Sigmoid()), lower)

    job = supervised(build, ((*train, right), validation, test), variant, starts=("random",), batch_size=100)
    job.reference = lambda: build("told")
    return job


def implicit_maml(variant: Variant) -> Job:
    """x starts 40 networks, one for each 10-shot sinusoid. The reference is one network trained on all of them."""
    generator, sizes = torch.Generator().manual_seed(variant.seed), [20, 20, 400, 20, 20, 1]
    scales = (0.5, 0.5, 20**-0.5, 0.1, 20**-0.5, 0.0)
    first = torch.cat([scale * torch.randn(n, generator=generator) for n, scale in zip(sizes, scales, strict=True)])

    def sinusoids(count: int) -> tuple[Tensor, Tensor]:
        height, phase, inputs = (torch.rand(count, points, 1, generator=generator) for points in (1, 1, 30))
        return 10 * inputs - 5, (0.1 + 4.9 * height) * torch.sin(10 * inputs - 5 + math.pi * phase)

    def error(networks: Tensor, tasks: tuple[Tensor, Tensor], points: slice) -> Tensor:
        w1, b1, w2, b2, w3, b3 = networks.view(-1, 1, len(first)).split(sizes, -1)
        hidden = ((tasks[0][:, points] * w1 + b1).tanh() @ w2.view(-1, 20, 20) + b2).tanh()
        return ((hidden * w3).sum(-1, keepdim=True) + b3 - tasks[1][:, points]).square().mean()

    def build(start: Any, tasks: tuple[Tensor, Tensor] | None = None) -> Formula:
        x, tasks = first if isinstance(start, str) else start.detach(), tasks or pool
        return Formula(
            lambda x, y: error(y, tasks, slice(10, None)),
            lambda x, y: error(y, tasks, slice(10)) + (y.view(-1, len(x)) - x).square().sum(1).mean(),
            x,
            x.repeat(len(tasks[0])),
        ).float()

    def pretrained() -> Formula:
        x = first.clone().requires_grad_()
        optimizer = torch.optim.Adam([x], 1e-2)
        for _ in range(500):
            optimizer.zero_grad()
            error(x.repeat(40), pool, slice(10, None)).backward()
            optimizer.step()
        return build(x)

    def on_new_tasks(module: Formula) -> list[float]:
        return [refit(build(module.x, unseen), max_steps=300).upper_loss(None).item()] * 2

    pool, unseen = sinusoids(40), sinusoids(50)
    return Job(build, None, lambda module: module.upper_loss(None), ("random",), (), pretrained, on_new_tasks)
