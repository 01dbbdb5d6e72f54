"""Small classifiers that train side by side, each on its own part of the rows."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import torch
from scipy.stats import chi2
from torch import Tensor, nn
from torch.nn import functional

from lightning_bilevel.labels.reweighting.noise import label_loss

ROUNDS = 5
_HIDDEN_UNITS = 96
_HIDDEN_DECAY = 0.25
"""The hidden layer's decay over the linear part's, times the labels' Gini impurity: lopsided ones teach less."""
_FASTEST_RATE = 0.05


class Heads(nn.Module):
    """Each has a linear part and, if `nonlinear`, a hidden layer beside it.

    Args:
        features: Centred rows.
        labels: Their classes, from 0.
        seen: For each head and each row, whether it trains on it.
        samples: How many independent samples the rows are worth.
    """

    def __init__(
        self, features: Tensor, labels: Tensor, seen: Tensor, classes: int, nonlinear: bool, samples: float
    ) -> None:
        super().__init__()
        self.features, self.seen, (count, width) = features, seen, (len(seen), features.shape[1])
        self.linear = nn.Parameter(torch.zeros(count, width, classes))
        sizes = torch.stack([labels[own].bincount(minlength=classes) for own in seen])
        self.bias = nn.Parameter((sizes + 1).log()[:, None])
        self.hidden = nn.Linear(width, count * _HIDDEN_UNITS) if nonlinear else None
        self.output = nn.Parameter(torch.zeros(count, _HIDDEN_UNITS if nonlinear else 0, classes))
        self.scales = torch.stack([_relevance(features[own], labels[own], samples / len(labels)) for own in seen])
        # As a prior, this decay expects logits of unit variance.
        self.decay = max(float(features.var(0).sum()), 1.0) / samples
        impurity = 1 - float((labels.bincount() / len(labels)).square().sum())
        self.hidden_decay = _HIDDEN_DECAY * self.decay / max(impurity, 1 / len(labels))
        self.batch_size = 512 if nonlinear else 2048
        # The decay falls as the rows grow, and a weaker decay takes more steps.
        self.steps = math.ceil(max(60.0, (8 if nonlinear else 4) * len(labels) ** 0.4) / ROUNDS)

    def forward(self, features: Tensor) -> Tensor:
        """Logits of shape (heads, rows, classes)."""
        logits = torch.einsum("rf,hfc->hrc", features, self.linear * self.scales[:, :, None]) + self.bias
        if self.hidden is None:
            return logits
        weight = self.hidden.weight.view(len(self.scales), _HIDDEN_UNITS, -1) * self.scales[:, None]
        units = functional.silu(functional.linear(features, weight.flatten(0, 1), self.hidden.bias))
        return logits.baddbmm(units.view(len(features), len(self.scales), -1).transpose(0, 1), self.output)

    def start_alike(self) -> None:
        """So that the heads differ by their rows alone."""
        for weight in () if self.hidden is None else (self.hidden.weight, self.hidden.bias):
            own = weight.data.view(len(self.seen), -1)
            own.copy_(own[0].clone())

    def rounds(self, evidence: Callable[[Tensor], Tensor]) -> Iterator[None]:
        """Train by Adam on the likelihood of the labels, and pause after each round.

        `evidence` gives, for some rows, log P(the label | each true class).
        """
        rate = 1 / max(float(self.features.std(0).sum()), 1 / _FASTEST_RATE)
        groups: list[dict[str, Any]] = [{"params": [self.bias]}, {"params": [self.linear], "weight_decay": self.decay}]
        if self.hidden is not None:
            groups[0]["params"].append(self.hidden.bias)
            groups.append({"params": [self.hidden.weight, self.output], "weight_decay": self.hidden_decay})
        optimizer, batches = torch.optim.Adam(groups, rate, fused=True), self._batches()
        schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, ROUNDS * self.steps)
        for _ in range(ROUNDS):
            with torch.enable_grad():
                for _, rows in zip(range(self.steps), batches, strict=False):
                    seen = self.seen[:, rows]
                    losses = label_loss(self(self.features[rows]), evidence(rows)) * seen
                    optimizer.zero_grad()
                    (losses.sum(1) / seen.sum(1).clamp_min(1)).sum().backward()
                    optimizer.step()
                    schedule.step()
            yield

    def _batches(self) -> Iterator[Tensor]:
        while True:
            order = torch.randperm(len(self.features))
            yield from order.tensor_split(math.ceil(len(order) / self.batch_size))


def _relevance(features: Tensor, labels: Tensor, worth: float) -> Tensor:
    """Scales for the features, as in adaptive ridge regression, so that a few telling ones are not lost among many.

    The prior's variance has an even part, of half or more, and one by how far the class means differ beyond chance.
    """
    if len(labels) < 2:
        return torch.ones(features.shape[1])
    (variance, mean), sizes = torch.var_mean(features, 0), labels.bincount()[:, None]
    sums = torch.zeros(len(sizes), len(mean)).index_add_(0, labels, features) - sizes * mean
    between, freedom = worth * (sums.square() / sizes.clamp_min(1)).sum(0), max(len(labels.unique()) - 1, 1)
    excess = (between - variance * chi2.isf(1 / len(mean), freedom)).clamp_min(0)
    even = (between - variance * freedom).mean().maximum(excess.mean())
    return torch.sqrt((even + excess) / (even + excess.mean())).nan_to_num(1.0)
