"""A small problem with a proximal term."""

from typing import Any

import torch
from torch import Tensor, nn

from lightning_bilevel.data.paired import NoData
from lightning_bilevel.errors import check_count, check_number
from lightning_bilevel.module import BilevelLightningModule
from lightning_bilevel.proximal import L1

_TRAINING, _VALIDATION, _FEATURES, _TRUE = 60, 300, 100, 8


class LassoProblem(BilevelLightningModule):
    """Learns the L1 strength of a regression on 60 made-up samples, in which 8 of 100 features matter.

    x is the strength's logarithm, and f the squared error on 300 other samples, whose noise has a variance of 1.

    Args:
        strength: Where it starts.
        seed: Decides the data.
    """

    inputs: Tensor
    targets: Tensor

    def __init__(self, strength: float = 0.01, seed: int = 0, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.save_hyperparameters()
        generator = torch.Generator().manual_seed(check_count("seed", seed, at_least=0))
        inputs, noise = torch.randn(_TRAINING + _VALIDATION, _FEATURES + 1, generator=generator).split(_FEATURES, 1)
        self.register_buffer("inputs", inputs, persistent=False)
        self.register_buffer(
            "targets", inputs[:, :_TRUE] @ torch.linspace(-2, 2, _TRUE) + noise[:, 0], persistent=False
        )
        self.x = nn.Parameter(torch.tensor(check_number("strength", strength, above=0)).log())
        self.y = nn.Parameter(torch.zeros(_FEATURES))

    def upper_parameters(self) -> list[Tensor]:
        return [self.x]

    def upper_values(self) -> dict[str, Tensor]:
        return {"strength": self.x.exp()}

    def proximal_terms(self) -> list[L1]:
        return [L1(self.y, self.x.exp())]

    def upper_loss(self, batch: None) -> Tensor:
        return self._error(slice(_TRAINING, None))

    def lower_loss(self, batch: None) -> Tensor:
        return self._error(slice(_TRAINING)) / 2

    def val_dataloader(self) -> NoData:
        return NoData(1)

    def validation_step(self, batch: Any, batch_idx: int) -> None:
        figures = {"val/upper_loss": self.upper_loss(None), "val/nonzeros": self.y.count_nonzero().float()}
        self.log_dict(figures, batch_size=1)

    def _error(self, rows: slice) -> Tensor:
        return (self.inputs[rows] @ self.y - self.targets[rows]).square().mean()
