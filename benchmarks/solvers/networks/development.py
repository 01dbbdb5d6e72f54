"""The networks on which the steps of y were designed. Each function takes the root of CIFAR10DataModule."""

from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from benchmarks.solvers.everyday.parts import cifar10, digits
from benchmarks.solvers.networks.parts import (
    FINE_TUNING,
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


def raw_pixels(_: Path) -> Task:
    """A perceptron on pixels from 0 to 255."""
    images, labels = fashion()
    layers = nn.Flatten(), nn.Linear(196, 64), nn.ReLU(), nn.Linear(64, 64), nn.ReLU(), nn.Linear(64, 10)
    return Task(nn.Sequential(*layers), drawn((255 * images, labels), 3600, 1200, 3000), 64, 400)


def convolutions(_: Path) -> Task:
    first, second = ([nn.Conv2d(inputs, 16, 3, padding=1), nn.ReLU(), nn.MaxPool2d(2)] for inputs in (1, 16))
    model = nn.Sequential(*first, *second, nn.Flatten(), nn.Linear(144, 64), nn.ReLU(), nn.Linear(64, 10))
    return Task(model, drawn(fashion(), 10_000, 2000, 3000), 64, 500)


def batch_norm(_: Path) -> Task:
    """Five convolutions, on digits of which a fifth have a wrong label."""
    layers: list[nn.Module] = []
    for inputs, outputs, stride in ((1, 16, 1), (16, 16, 1), (16, 32, 2), (32, 32, 1), (32, 32, 2)):
        layers += [nn.Conv2d(inputs, outputs, 3, stride, 1, bias=False), nn.BatchNorm2d(outputs), nn.ReLU()]
    seed = int(torch.randint(1000, ()))
    splits = [(2 * pixels.view(-1, 1, 8, 8) - 1, labels) for pixels, labels in digits(seed, 700, 500, 0.2)]
    return Task(nn.Sequential(*layers, nn.Flatten(), nn.Linear(128, 10)), splits, 32, 200)


def gpt(_: Path) -> Task:
    """Two layers of width 48, on characters."""

    def wiring(layers: Any, ids: Tensor) -> Tensor:
        hidden, mask = layers[0](ids) + layers[1].weight, nn.Transformer.generate_square_subsequent_mask(32)
        return layers[-1](layers[3](layers[2](hidden, mask, is_causal=True), mask, is_causal=True))

    blocks = (nn.TransformerEncoderLayer(48, 4, 128, 0.0, "gelu", batch_first=True, norm_first=True) for _ in range(2))
    head = nn.Sequential(nn.LayerNorm(48), nn.Linear(48, 128))
    model = Wired(wiring, nn.Embedding(128, 48), nn.Embedding(32, 48), *blocks, head)
    rows = next_tokens(torch.tensor(list(prose().encode("ascii", "ignore"))), 32)
    return Task(model, drawn(rows, 8000, 1000, 1000), 16, 400, token_loss, decay=1e-6)


def factorisation(_: Path) -> Task:
    """Ratings of 300 items by 400 users, drawn from a matrix of rank 6."""
    truth = torch.randn(400, 6) @ torch.randn(6, 300) / 6**0.5
    pairs = torch.cartesian_prod(torch.arange(400), torch.arange(300))
    tables = nn.Embedding(400, 12), nn.Embedding(300, 12)
    for table in tables:
        nn.init.normal_(table.weight, std=0.1)
    model = Wired(lambda layers, ids: (layers[0](ids[:, 0]) * layers[1](ids[:, 1])).sum(1), *tables)
    splits = drawn((pairs, truth.flatten() + 0.5 * torch.randn(len(pairs))), 25_000, 5000, 5000)
    return Task(model, splits, 256, 600, functional.mse_loss, (1e-3, 3e-3, 1e-2, 3e-2, 1e-1))


def lstm(_: Path) -> Task:
    """It reads an image row by row."""
    recurrent = nn.LSTM(14, 48, batch_first=True)
    model = Wired(lambda layers, images: layers[1](layers[0](images[:, 0])[0][:, -1]), recurrent, nn.Linear(48, 10))
    return Task(model, drawn(fashion(), 10_000, 2000, 3000), 64, 400, rates=(1e-3, 3e-3, 1e-2, 3e-2, 1e-1))


def prices(_: Path) -> Task:
    """A perceptron for targets in the hundreds."""
    inputs = torch.rand(6000, 8)
    targets = 200 + 100 * (3 * inputs[:, :1] * inputs[:, 1:2]).sin() + 200 * (inputs[:, 2:3] - 0.5) ** 2
    model = nn.Sequential(nn.Linear(8, 64), nn.SiLU(), nn.Linear(64, 64), nn.SiLU(), nn.Linear(64, 1))
    splits = drawn((inputs, targets + 10 * torch.randn(6000, 1)), 3000, 1000, 2000)
    return Task(model, splits, 64, 600, functional.mse_loss, (3e-3, 1e-2, 3e-2, 1e-1, 3e-1))


def autoencoder(_: Path) -> Task:
    images = fashion()[0].flatten(1)
    encoder = nn.Linear(196, 96), nn.GELU(), nn.Linear(96, 12)
    model = nn.Sequential(*encoder, nn.Linear(12, 96), nn.GELU(), nn.Linear(96, 196), nn.Sigmoid())
    return Task(model, drawn((images, images), 10_000, 2000, 3000), 64, 500, functional.mse_loss, decay=1e-7)


def full_batch(root: Path) -> Task:
    """The perceptron on raw pixels, with all of its data in each step."""
    task = raw_pixels(root)
    return task._replace(batch_size=len(task.splits[0][0]), steps=300)


def resnet18(root: Path) -> Task:
    """Pretrained on ImageNet, for 1,280 images of CIFAR-10."""
    import timm

    model = timm.create_model("hf-hub:timm/resnet18.a1_in1k", pretrained=True, num_classes=10).train()
    return Task(model, drawn(cifar10(root), 1280, 500, 1000), 32, 120, pretrained=True)


def minilm(_: Path) -> Task:
    """Pretrained, with its word embeddings frozen, which are half of its weights."""
    name = "sentence-transformers/all-MiniLM-L6-v2"
    model = hub().AutoModelForSequenceClassification.from_pretrained(name, num_labels=len(LIBRARIES)).train()
    model.get_input_embeddings().requires_grad_(False)
    return Task(model, drawn(sentences(name), 500, 150, 350), 16, 80, rates=FINE_TUNING, pretrained=True)


NETWORKS = (
    *(raw_pixels, convolutions, batch_norm, gpt, factorisation, lstm, prices, autoencoder, full_batch),
    *(resnet18, minilm),
)
