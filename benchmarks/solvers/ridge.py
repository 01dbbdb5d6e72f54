"""One ridge penalty for each feature of the diabetes data, where the refit has a closed form."""

from typing import Any

import torch
from sklearn.datasets import load_diabetes
from torch import Tensor, nn

from lightning_bilevel import BilevelLightningModule


class RidgeProblem(BilevelLightningModule):
    """g is ½ MSE on rows 0-59 plus ½ Σ exp(xᵢ) yᵢ², and f is ½ MSE on rows 60-259."""

    def __init__(self, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        features, targets = (torch.tensor((a - a.mean(0)) / a.std(0)) for a in load_diabetes(return_X_y=True))
        self.train_rows = features[:60], targets[:60]
        self.val_rows = features[60:260], targets[60:260]
        self.x = nn.Parameter(torch.full((10,), -4.0, dtype=torch.float64))
        self.y = nn.Parameter(torch.zeros(10, dtype=torch.float64))

    def upper_parameters(self) -> list[Tensor]:
        return [self.x]

    def upper_loss(self, batch: None) -> Tensor:
        return _half_mse(self.y, *self.val_rows)

    def lower_loss(self, batch: None) -> Tensor:
        return _half_mse(self.y, *self.train_rows) + (self.x.exp() * self.y**2).sum() / 2

    def refit_loss(self) -> float:
        """f at the exact lower solution for the present x."""
        features, targets = self.train_rows
        hessian = features.T @ features / len(features) + self.x.detach().exp().diag()
        return float(_half_mse(torch.linalg.solve(hessian, features.T @ targets / len(features)), *self.val_rows))


def _half_mse(weights: Tensor, features: Tensor, targets: Tensor) -> Tensor:
    return (features @ weights - targets).square().mean() / 2
