"""Networks that played no part in the design. Each function takes the root of CIFAR10DataModule."""

import inspect
from collections import Counter
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from benchmarks.solvers.everyday.parts import cifar10
from benchmarks.solvers.networks.parts import (
    LIBRARIES,
    Task,
    Wired,
    drawn,
    fashion,
    hub,
    next_tokens,
    prose,
    sentences,
    token_loss,
)

_FINE_TUNING = (1e-5, 3e-5, 1e-4, 3e-4, 1e-3)


def vision_transformer(root: Path) -> Task:
    """Two layers of width 64 on the 16 patches of a CIFAR-10 image."""

    def wiring(layers: Any, images: Tensor) -> Tensor:
        return layers[3](layers[2](layers[0](images).flatten(2).mT + layers[1].weight).mean(1))

    blocks = nn.Sequential(*(nn.TransformerEncoderLayer(64, 4, 128, batch_first=True) for _ in range(2)))
    model = Wired(wiring, nn.Conv2d(3, 64, 8, 8), nn.Embedding(16, 64), blocks, nn.Linear(64, 10))
    return Task(model, drawn(cifar10(root), 6000, 1000, 2000), 64, 400)


def residual(root: Path) -> Task:
    """Three residual blocks with BatchNorm, on CIFAR-10."""

    def wiring(layers: Any, images: Tensor) -> Tensor:
        hidden = layers[0](images)
        for block in layers[1:-1]:
            hidden = functional.relu(hidden + block(hidden))
        return layers[-1](hidden.mean((2, 3)))

    def convolution() -> list[nn.Module]:
        return [nn.Conv2d(24, 24, 3, padding=1, bias=False), nn.BatchNorm2d(24)]

    blocks = (nn.Sequential(*convolution(), nn.ReLU(), *convolution()) for _ in range(3))
    model = Wired(wiring, nn.Conv2d(3, 24, 4, 4), *blocks, nn.Linear(24, 10))
    return Task(model, drawn(cifar10(root), 6000, 1000, 2000), 64, 400)


def u_net(_: Path) -> Task:
    """It takes the noise out of an image."""

    def wiring(layers: Any, images: Tensor) -> Tensor:
        fine = layers[0](images)
        return layers[2](torch.cat([fine, layers[1](fine)], 1))

    first = nn.Sequential(nn.Conv2d(1, 12, 3, padding=1), nn.SiLU())
    coarse = nn.Sequential(nn.Conv2d(12, 24, 4, 2, 1), nn.GroupNorm(4, 24), nn.SiLU(), nn.ConvTranspose2d(24, 12, 2, 2))
    clean = fashion()[0]
    splits = drawn((clean + 0.2 * torch.randn_like(clean), clean), 5000, 1000, 2000)
    return Task(
        Wired(wiring, first, coarse, nn.Conv2d(24, 1, 3, padding=1)), splits, 32, 400, functional.mse_loss
    )._replace(decay=1e-7)


def forecaster(_: Path) -> Task:
    """A GRU continues two sines of random periods, seen through noise."""
    periods, phases = 4 + 12 * torch.rand(8000, 1, 2), 7 * torch.rand(8000, 1, 2)
    series = (2 * torch.pi * torch.arange(28.0)[:, None] / periods + phases).sin().sum(2) + 0.2 * torch.randn(8000, 28)
    recurrent = nn.GRU(1, 32, batch_first=True)
    model = Wired(lambda layers, past: layers[1](layers[0](past[..., None])[0][:, -1]), recurrent, nn.Linear(32, 4))
    splits = drawn((series[:, :24], series[:, 24:]), 5000, 1000, 2000)
    return Task(model, splits, 64, 500, functional.mse_loss, (1e-3, 3e-3, 1e-2, 3e-2, 1e-1), 1e-5)


def word_vectors(_: Path) -> Task:
    """A bag of four words predicts the next, among the 500 most frequent."""
    words = prose().lower().split()
    ranks = {word: rank for rank, (word, _) in enumerate(Counter(words).most_common())}
    rows = torch.tensor([ranks[word] for word in words if ranks[word] < 500]).unfold(0, 5, 1)
    model = nn.Sequential(nn.Embedding(500, 24), nn.Flatten(), nn.Dropout(0.1), nn.Linear(96, 500))
    splits = drawn((rows[:, :4], rows[:, 4]), 30_000, 3000, 5000)
    return Task(model, splits, 128, 800, rates=(1e-3, 3e-3, 1e-2, 3e-2, 1e-1), decay=1e-6)


def census(_: Path) -> Task:
    """A perceptron with dropout, on a table whose columns' units span four orders of magnitude."""
    causes = torch.randn(9000, 12)
    labels = (causes[:, 0] * causes[:, 1] + causes[:, 2:].sum(1) / 2 + 0.5 * torch.randn(9000) > 0).long()
    layers = nn.Linear(12, 64), nn.ReLU(), nn.Dropout(0.1), nn.Linear(64, 32), nn.ReLU(), nn.Linear(32, 2)
    return Task(nn.Sequential(*layers), drawn((causes * torch.logspace(-2, 2, 12), labels), 5000, 1000, 3000), 64, 1500)


def neural_field(_: Path) -> Task:
    """A perceptron learns a surface from its coordinates, on one full batch."""
    points = 2 * torch.rand(3000, 2) - 1
    heights = (4 * points[:, :1]).sin() * (3 * points[:, 1:]).cos() + 0.05 * torch.randn(3000, 1)
    layers = nn.Linear(2, 48), nn.Tanh(), nn.Linear(48, 48), nn.Tanh(), nn.Linear(48, 1)
    splits = drawn((points, heights), 800, 400, 1800)
    return Task(nn.Sequential(*layers), splits, 800, 600, functional.mse_loss, (1e-3, 3e-3, 1e-2, 3e-2, 1e-1), 1e-7)


def distilbert(_: Path) -> Task:
    """Pretrained. Its last two layers and a new head are trained."""
    name = "distilbert/distilbert-base-uncased"
    model = hub().AutoModelForSequenceClassification.from_pretrained(name, num_labels=len(LIBRARIES)).train()
    for frozen in (model.distilbert.embeddings, model.distilbert.transformer.layer[:4]):
        frozen.requires_grad_(False)
    return Task(model, drawn(sentences(name), 500, 150, 350), 16, 80, rates=_FINE_TUNING, pretrained=True)


def distilgpt2(_: Path) -> Task:
    """Pretrained. Its last two blocks learn Python's source."""
    name = "distilbert/distilgpt2"
    model = hub().AutoModelForCausalLM.from_pretrained(name).requires_grad_(False).train()
    model.transformer.h[4:].requires_grad_()
    ids = hub().AutoTokenizer.from_pretrained(name)(" ".join(inspect.getsource(inspect).split())).input_ids
    splits = drawn(next_tokens(torch.tensor(ids), 24), 600, 100, 100)
    return Task(model, splits, 4, 80, token_loss, _FINE_TUNING, 1e-6, pretrained=True)


NETWORKS = (vision_transformer, residual, u_net, forecaster, word_vectors, census, neural_field, distilbert, distilgpt2)
