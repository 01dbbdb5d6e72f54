"""Far more sample weights than trusted samples, so that x can memorise the upper data."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from lightning_bilevel import BilevelLightningModule


class Crowded(BilevelLightningModule):
    """600 sample weights, 40% of them on wrong labels, and 40 trusted samples, all kept in the module."""

    def __init__(self, seed: int = 0, dropout: float = 0.0, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        generator = torch.Generator().manual_seed(seed)
        self.truth, self.dropout = torch.randint(2, (2640,), generator=generator), nn.Dropout(dropout)
        inputs = torch.randn(2640, 60, generator=generator) + 0.2 * (2 * self.truth[:, None] - 1)
        self.register_buffer("inputs", inputs, persistent=False)
        self.labels = self.truth[:600] ^ (torch.rand(600, generator=generator) < 0.4)
        self.x, self.y = nn.Parameter(torch.zeros(600)), nn.Parameter(torch.zeros(60, 2))

    def upper_parameters(self) -> list[Tensor]:
        return [self.x]

    def upper_loss(self, batch: None) -> Tensor:
        return functional.cross_entropy(self.inputs[600:640] @ self.y, self.truth[600:640])

    def lower_loss(self, batch: None) -> Tensor:
        losses = functional.cross_entropy(self.dropout(self.inputs[:600]) @ self.y, self.labels, reduction="none")
        return (self.x.sigmoid() * losses).mean() + 5e-4 * self.y.square().sum()

    def test_loss(self) -> float:
        return functional.cross_entropy(self.inputs[640:] @ self.y, self.truth[640:]).item()
