"""A seller prices three goods for a buyer with a budget. Its stiff penalty has a kink, at which y is hard to find."""

import math
from itertools import pairwise
from typing import Any

import lightning as L
import torch
from torch import Tensor, nn

from benchmarks.running import silent_trainer
from lightning_bilevel import BilevelLightningModule


class Pricing(BilevelLightningModule):
    def __init__(self) -> None:
        super().__init__()
        self.prices, self.amounts = nn.Parameter(torch.full((3,), 3.0)), nn.Parameter(torch.zeros(3))

    def upper_parameters(self) -> list[Tensor]:
        return [self.prices]

    def parameter_bounds(self) -> list[tuple[Tensor, float, float]]:
        return [(self.prices, 0.1, 12.0), (self.amounts, 0.0, math.inf)]

    def upper_loss(self, batch: None) -> Tensor:
        return (torch.tensor([2.0, 1.0, 1.0]) - self.prices) @ self.amounts

    def lower_loss(self, batch: None) -> Tensor:
        spent, utility = self.prices @ self.amounts, (torch.tensor([10.0, 8.0, 6.0]) - self.amounts / 2) @ self.amounts
        return spent - utility + 50 * (spent - 20).relu().square()


def costs(steps: int = 200) -> list[int]:
    """The gradient evaluations of each step."""
    counts = [0]

    def note(trainer: L.Trainer, *_: Any) -> None:
        counts.append(int(trainer.callback_metrics["bilevel/gradient_evaluations"]))

    silent_trainer(steps, L.pytorch.callbacks.LambdaCallback(on_train_batch_end=note)).fit(Pricing())
    return [after - before for before, after in pairwise(counts)]
