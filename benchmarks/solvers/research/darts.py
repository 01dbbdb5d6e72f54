"""Architecture search as in DARTS (Liu, Simonyan and Yang, 2019), on one small cell and Fashion-MNIST."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy
from torch.utils.data import TensorDataset

from benchmarks.running import silent_trainer
from benchmarks.solvers.everyday.parts import Rows, half_square
from benchmarks.solvers.networks.parts import drawn, fashion
from lightning_bilevel import BilevelDataModule, BilevelLightningModule

STEPS, WIDTH, DECAY = 400, 8, 3e-4


def _operations() -> nn.ModuleList:
    """The choices on one edge. A last one, which passes nothing, needs no layer."""

    def convolution(dilation: int) -> nn.Module:
        layer = nn.Conv2d(WIDTH, WIDTH, 3, padding=dilation, dilation=dilation, bias=False)
        return nn.Sequential(nn.ReLU(), layer, nn.BatchNorm2d(WIDTH, affine=False))

    return nn.ModuleList([nn.Identity(), nn.AvgPool2d(3, 1, 1), convolution(1), convolution(2)])


class Search(BilevelLightningModule):
    """Each node adds up a mixture of operations on each earlier one. x has the mixtures' logits."""

    def __init__(self, nodes: int = 3, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.nodes, edges = nodes, nodes * (nodes + 1) // 2
        stem = nn.Sequential(nn.Conv2d(1, WIDTH, 3, 2, 1, bias=False), nn.BatchNorm2d(WIDTH))
        head = nn.Sequential(nn.ReLU(), nn.AdaptiveAvgPool2d(2), nn.Flatten(), nn.Linear(4 * WIDTH, 10))
        self.net = nn.ModuleList([stem, *(_operations() for _ in range(edges)), head])
        self.alphas = nn.Parameter(1e-3 * torch.randn(edges, 5))

    def forward(self, images: Tensor) -> Tensor:
        stem, *edges, head = self.net
        states, mixtures = [stem(images)], zip(edges, self.alphas.softmax(1), strict=True)
        for _ in range(self.nodes):
            inputs = zip(states, mixtures, strict=False)
            states.append(sum(w * op(state) for state, edge in inputs for op, w in zip(*edge, strict=False)))
        return head(states[-1])

    def upper_parameters(self) -> list[Tensor]:
        return [self.alphas]

    def upper_loss(self, batch: Rows) -> Tensor:
        return cross_entropy(self(batch[0]), batch[1])

    def lower_loss(self, batch: Rows) -> Tensor:
        return self.upper_loss(batch) + DECAY * half_square(self.net)


def _job(seed: int, **options: Any) -> tuple[Search, BilevelDataModule, Rows]:
    torch.manual_seed(seed)
    train, validation, test = drawn(fashion(), 5000, 5000, 5000)
    data = BilevelDataModule(TensorDataset(*validation), TensorDataset(*train), 64, seed, steps_per_epoch=STEPS)
    return Search(**options), data, test


def ours(seed: int, **options: Any) -> float:
    module, data, test = _job(seed, **options)
    silent_trainer(STEPS).fit(module, data)
    return _accuracy(module, test)


def usual(seed: int, rate: float, **options: Any) -> float:
    """First-order DARTS: Adam on the logits and SGD on the weights in turn. `rate` is SGD's first."""
    module, data, test = _job(seed, **options)
    upper = torch.optim.Adam([module.alphas], 3e-3, (0.5, 0.999), weight_decay=1e-3)
    lower = torch.optim.SGD(module.net.parameters(), rate, 0.9)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(lower, STEPS)
    for pair in data.train_dataloader():
        for optimizer, loss, level in ((upper, module.upper_loss, "upper"), (lower, module.lower_loss, "lower")):
            module.zero_grad()
            loss(pair[level]).backward()
            nn.utils.clip_grad_norm_(module.net.parameters(), 5)
            optimizer.step()
        schedule.step()
    return _accuracy(module, test)


def _accuracy(module: Search, test: Rows) -> float:
    """In percent, of the network with its mixtures."""
    with torch.no_grad():
        return 100 * (module.eval()(test[0]).argmax(1) == test[1]).float().mean().item()
