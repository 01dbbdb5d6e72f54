"""Cross-validation as a bilevel problem, which gives each sample the beliefs of a classifier that never saw it."""

import math
import tempfile
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional
from torch.utils.data import TensorDataset

from lightning_bilevel.data.paired import BilevelDataModule
from lightning_bilevel.derivatives import randomness
from lightning_bilevel.labels.reweighting.noise import Noise, Verdicts, judge, label_loss
from lightning_bilevel.module import BilevelLightningModule
from lightning_bilevel.solvers import LowerOnly
from lightning_bilevel.training.refitting import train_afresh
from lightning_bilevel.tuning.job import tune_silently

FOLDS = 5
NARROW = 128
"""So few features are taken for a table's, whose classes a plane may not separate."""
_TRAININGS = 4
_ROUNDS, _ITERATIONS, _LAST_ITERATIONS = 5, 10, 100
"""How often a training fits the noise matrix, the iterations of EM each time, and those at the very end."""
_ENOUGH_ROWS = 20_000
"""For fitting the noise during a training, and for one forward pass."""
_HIDDEN_UNITS = 96
_HIDDEN_DECAY = 0.1
"""The hidden layer's first decay, over the linear part's."""
_FASTEST_RATE = 0.05


class Rows(NamedTuple):
    """Samples as rows of centred features, with whether each label is trusted and the fold that holds it out."""

    features: Tensor
    labels: Tensor
    trusted: Tensor
    folds: Tensor
    used: Tensor

    @staticmethod
    def of(features: Tensor, labels: Tensor, trusted: Tensor, seed: int) -> "Rows":
        """Each class is dealt out evenly, so that four of the five heads see any one sample of a rare class."""
        order = torch.randperm(len(labels), generator=torch.Generator().manual_seed(seed))
        order = order[(2 * labels + trusted)[order].argsort(stable=True)]
        return Rows(features, labels, trusted, order.argsort() % FOLDS, torch.ones_like(trusted))


class FoldHeads(BilevelLightningModule):
    """y is a small classifier for each fold, and x their weight decays.

    Both losses are the likelihood of the labels under the noise: the lower one on the rows that a head trains on,
    and the upper one on those that it holds out. The upper loss is also minimised over the noise, by EM between the
    epochs, so that the hypergradient is that of the best noise for each x.
    """

    def __init__(self, rows: Rows, classes: int, nonlinear: bool, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        count, width = rows.features.shape
        self.noise = Noise.first_guess(rows.features, rows.labels, rows.trusted, classes)
        self.linear = nn.Parameter(torch.zeros(width, FOLDS * classes))
        self.bias = nn.Parameter((rows.labels.bincount(minlength=classes) + 1).log().repeat(FOLDS))
        self.hidden = nn.Linear(width, FOLDS * _HIDDEN_UNITS) if nonlinear else None
        self.output = nn.Parameter(torch.zeros(FOLDS, _HIDDEN_UNITS, classes), requires_grad=nonlinear)
        # As a prior, this decay expects logits of unit variance.
        decay = max(float(rows.features.var(0).sum()), 1.0) / count
        self.log_decays = nn.Parameter(torch.tensor([decay, _HIDDEN_DECAY * decay][: 1 + nonlinear]).log())

    def upper_parameters(self) -> list[Tensor]:
        return [self.log_decays]

    def forward(self, features: Tensor) -> Tensor:
        """Logits of shape (folds, rows, classes)."""
        logits = torch.addmm(self.bias, features, self.linear).view(len(features), FOLDS, -1).transpose(0, 1)
        if self.hidden is None:
            return logits
        units = functional.silu(self.hidden(features)).view(len(features), FOLDS, -1).transpose(0, 1)
        return logits.baddbmm(units, self.output)

    def lower_loss(self, batch: Any) -> Tensor:
        rows = Rows(*batch)
        seen = (rows.folds != torch.arange(FOLDS)[:, None]) & rows.used
        losses = label_loss(self(rows.features), self.noise.evidence(rows.labels, rows.trusted))
        squares = [self.linear.square().sum()]
        if self.hidden is not None:
            squares.append(self.hidden.weight.square().sum() + self.output.square().sum())
        return (losses * seen).mean() * FOLDS / (FOLDS - 1) + self.log_decays.exp() @ torch.stack(squares) / (2 * FOLDS)

    def upper_loss(self, batch: Any) -> Tensor:
        rows = Rows(*batch)
        logits = self.noise.sharpness * self.held_out_logits(rows)
        return label_loss(logits, self.noise.evidence(rows.labels, rows.trusted)).mean()

    def held_out_logits(self, rows: Rows) -> Tensor:
        pieces = zip(rows.features.split(_ENOUGH_ROWS), rows.folds.split(_ENOUGH_ROWS), strict=True)
        return torch.cat([self(features)[folds, torch.arange(len(folds))] for features, folds in pieces])

    @torch.no_grad()
    def on_train_epoch_end(self) -> None:
        rows = Rows(*self.trainer.datamodule.lower.tensors)  # type: ignore[attr-defined]
        if len(rows.labels) > _ENOUGH_ROWS:
            some = torch.randperm(len(rows.labels), generator=torch.Generator().manual_seed(0))[:_ENOUGH_ROWS]
            rows = Rows(*(column[some] for column in rows))
        if not rows.trusted.all():
            self.noise = self.noise.improved(self.held_out_logits(rows), rows.labels, rows.trusted, _ITERATIONS)


class CrossFit:
    """Tunes the heads, and judges the labels that are not trusted.

    Args:
        features: One row a sample, on the scale of `standardised`.
        labels: Counted from 0.
        trusted: Which of the labels are known to be right.
        nonlinear: Give the heads a hidden layer beside their linear part.
        seed: Decides the folds and the order.
        progress_bar: Whether to show one.
    """

    def __init__(
        self,
        features: Tensor,
        labels: Tensor,
        trusted: Tensor,
        nonlinear: bool,
        seed: int = 0,
        progress_bar: bool = False,
    ) -> None:
        self.rows = rows = Rows.of(_levelled(features.float()), labels, trusted, seed)
        self._seed, self._batch_size = seed, 512 if nonlinear else 2048
        # The best decay falls as the rows grow, and a weaker decay takes more steps.
        self.steps = _ROUNDS * math.ceil(max(60.0, (8 if nonlinear else 4) * len(labels) ** 0.4) / _ROUNDS)
        rate = 1 / max(float(rows.features.std(0).sum()), 1 / _FASTEST_RATE)
        solver = LowerOnly(
            partial(torch.optim.Adam, lr=rate),
            partial(torch.optim.lr_scheduler.CosineAnnealingLR, T_max=self.steps),
            measure_upper=False,
        )
        with randomness.seeded(seed):
            start = FoldHeads(rows, max(int(labels.max()) + 1, 2), nonlinear, solver=solver).float()
        with tempfile.TemporaryDirectory() as folder:
            self.heads: FoldHeads = tune_silently(start, self._data(rows), self.steps, _TRAININGS, folder, progress_bar)
        with torch.no_grad():
            self.logits = self.heads.held_out_logits(rows)
        self.noise = self.heads.noise.improved(self.logits, labels, trusted, _LAST_ITERATIONS)

    def verdicts(self) -> Verdicts:
        doubted = ~self.rows.trusted
        return judge(self.logits[doubted], self.rows.labels[doubted], self.noise)

    def plain_logits(self, used: Tensor) -> Tensor:
        """The held-out logits of heads that train on the rows in `used` and take their labels at face value."""
        rows = self.rows._replace(trusted=torch.ones_like(used), used=used)
        with randomness.seeded(self._seed):
            heads = train_afresh(self.heads, self._data(rows), self.steps, None, {})
        with torch.no_grad():
            return heads.held_out_logits(rows)

    def _data(self, rows: Rows) -> BilevelDataModule:
        dataset = TensorDataset(*rows)
        return BilevelDataModule(dataset, dataset, self._batch_size, self._seed, steps_per_epoch=self.steps // _ROUNDS)


def _levelled(features: Tensor) -> Tensor:
    """An embedding's length says little of its class. Most of it goes, but the order of the lengths stays."""
    if features.shape[1] <= NARROW:
        return features
    lengths = features.norm(dim=1, keepdim=True)
    features = features / (lengths / lengths.mean().clamp_min(1e-12)).clamp_min(1e-3) ** 0.75
    return features.sub_(features.mean(0))


def standardised(features: Tensor) -> Tensor:
    """Each column with mean 0 and variance 1, in float32. One that varies by rounding alone becomes 0."""
    result = torch.empty(features.shape, dtype=torch.float32)
    for source, target in zip(features.split(64, 1), result.split(64, 1), strict=True):
        spread, mean = torch.std_mean(source.double(), 0, correction=0)
        target.copy_(torch.where(spread > torch.finfo(source.dtype).eps * mean.abs(), (source - mean) / spread, 0))
    return result
