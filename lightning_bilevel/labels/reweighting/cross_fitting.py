"""Cross-validation, which gives each sample the beliefs of classifiers that never saw it or a copy of it."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from lightning_bilevel.derivatives import randomness
from lightning_bilevel.errors import SetupError
from lightning_bilevel.labels.reweighting.forest import forest_logits
from lightning_bilevel.labels.reweighting.groups import FOLDS, effective_size, groups_of
from lightning_bilevel.labels.reweighting.heads import Heads
from lightning_bilevel.labels.reweighting.noise import Noise, Verdicts, judge, label_loss

NARROW = 128
"""So few features are taken for a table's, whose classes a plane may not separate."""
MOST_CLASSES = 10_000
_FOREST_WEIGHTS = (0, 0.25, 0.5, 0.75)
"""The held-out labels choose among these. A forest learns systematic errors too, so they may refuse it."""
_ITERATIONS, _LAST_ITERATIONS = 10, 100
"""Of EM after each round of the training, and at its end."""
_ENOUGH_ROWS, _ENTRIES = 20_000, 2**21
"""The most rows, and the most logits, that the noise is fitted on or that one pass computes."""


class Rows(NamedTuple):
    """Samples as rows of centred features.

    Attributes:
        trusted: Whether each label is known to be right.
        first_labels: The label that a row had before a review, or -1 for one that came with a trusted label.
        copies: Each row's group: a number that it shares with its copies, its near copies and the user's group.
    """

    features: Tensor
    labels: Tensor
    trusted: Tensor
    first_labels: Tensor
    copies: Tensor

    @staticmethod
    def of(features: Tensor, labels: Tensor, trusted: Tensor, first_labels: Tensor | None = None, *keys: Any) -> "Rows":
        """`features` are on the scale of `standardised`. `keys` are the last arguments of `groups_of`."""
        first_labels = labels.masked_fill(trusted, -1) if first_labels is None else first_labels
        return Rows(_levelled(features.float()), labels, trusted, first_labels, groups_of(features, labels, *keys))

    def part(self, rows: Tensor) -> "Rows":
        return Rows(*(column[rows] for column in self))

    def folds(self, count: int) -> Tensor:
        """Each class is dealt out evenly, so that most heads see any one sample of a rare class."""
        groups = self.copies.unique(return_inverse=True)[1]
        kinds = torch.zeros(int(groups.max()) + 1, dtype=torch.long)
        kinds.scatter_reduce_(0, groups, 2 * self.labels + self.trusted, "amax")
        order = torch.randperm(len(kinds))
        return (order[kinds[order].argsort(stable=True)].argsort() % count)[groups]


class CrossFit:
    """Trains a head for each fold under a noise matrix, and fits that matrix to the labels that the heads hold out.

    Args:
        rows: The samples.
        nonlinear: Give the heads a hidden layer beside their linear part, and add a random forest.
        seed: Decides the folds and the order.
        after_round: Called five times, for a progress bar.
    """

    def __init__(
        self,
        rows: Rows,
        nonlinear: bool,
        seed: int = 0,
        after_round: Callable[[], object] = lambda: None,
    ) -> None:
        self.rows, self.classes = rows, max(int(rows.labels.maximum(rows.first_labels).max()) + 1, 2)
        if self.classes > MOST_CLASSES:
            raise SetupError(f"There are {self.classes:,} classes, and labels can be judged for {MOST_CLASSES:,}.")
        self._forest: Tensor | None = None
        self._piece = max(min(_ENOUGH_ROWS, _ENTRIES // self.classes), 1)
        with randomness.seeded(seed), torch.inference_mode(False), torch.no_grad():
            self._folds = rows.folds(FOLDS)
            seen = self._folds != torch.arange(FOLDS)[:, None]
            samples = effective_size(rows.labels, rows.copies)
            self.heads = Heads(rows.features, rows.labels, seen, self.classes, nonlinear, samples).float()
            self.noise = Noise.first_guess(rows.features, rows.labels, rows.trusted, self.classes)
            self.noise = self.noise._replace(worth=samples / len(rows.labels))
            some = torch.randperm(len(rows.labels))[: self._piece]
            known = rows.labels[some], rows.trusted[some], rows.first_labels[some]
            for _ in self.heads.rounds(lambda batch: self.noise.evidence(rows.labels[batch], rows.trusted[batch])):
                self.noise = self.noise.improved(logits := self._held_out(some), *known, _ITERATIONS)
                after_round()
            self.noise = self.noise.improved(logits, *known, _LAST_ITERATIONS)
            if nonlinear:
                self._forest = forest_logits(rows.features, rows.labels, rows.copies, self.classes)
            if self._forest is not None:
                mixtures = (self._mixed(logits, self._forest[some], weight, known) for weight in _FOREST_WEIGHTS)
                _, self._weight, self.noise = min(mixtures, key=lambda mixture: mixture[0])

    def verdicts(self) -> Verdicts:
        """On the labels that are not trusted."""
        doubted = (~self.rows.trusted).nonzero()[:, 0]
        return judge(self._pieces(doubted), self.rows.labels[doubted], self.noise)

    def _mixed(
        self, heads: Tensor, forest: Tensor, weight: float, known: tuple[Tensor, Tensor, Tensor]
    ) -> tuple[float, float, Noise]:
        """The held-out loss under the best sharpness. The matrix stays, since a forest learns the errors as well."""
        logits, noise = heads.lerp(forest, weight), self.noise
        for _ in range(_ITERATIONS):
            noise = noise._replace(sharpness=noise.improved(logits, *known, 1).sharpness)
        return float(label_loss(noise.sharpness * logits, noise.evidence(*known[:2])).sum()), weight, noise

    def _pieces(self, rows: Tensor) -> Iterator[Tensor]:
        return map(self._held_out, rows.split(self._piece))

    @torch.no_grad()
    def _held_out(self, rows: Tensor) -> Tensor:
        """The logits of the head, and of the trees, that never saw each row."""
        logits: Tensor = self.heads(self.rows.features[rows])[self._folds[rows], torch.arange(len(rows))]
        return logits if self._forest is None else logits.lerp(self._forest[rows], self._weight)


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
