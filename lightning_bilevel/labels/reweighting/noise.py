"""The model of label noise: how a classifier's held-out beliefs and the given labels make a probability of error."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import torch
from torch import Tensor

_FIRST_ERROR_RATE = 0.15
"""EM starts well away from "no label is wrong", which it could never leave."""
_FIRST_SAMPLES, _NEIGHBOURS = 3.0, 10
"""The weight of that start, in trusted samples a class, and the neighbours that each such sample looks at."""
_RIGHT_LABELS, _WRONG_LABELS = 4.0, 0.2
"""The prior counts of each class. They decide only for a class with a handful of samples."""
_EVEN_ERRORS, _EVEN_FRACTION = 400, 0.3
"""The weight of a prior of even errors, for a classifier that knows nothing: 400 errors, or 30% of the rows."""
_ANCHORS = 10
"""So many trusted samples of each class halve that weight."""
_SHARPNESS_PRIOR = 5.0
"""The precision of a log-normal prior on the sharpness, which separable classes would send to infinity."""
_OVERCONFIDENCE = 1 / 10
"""On clean data a classifier is confidently wrong about this fraction as often as it expects to be wrong at all."""
_LEAST_DISCOUNT = 0.05
"""Keeps the ranking, and the most glaring errors, where overconfidence could explain everything."""
_OF_BEST_F1 = 1 / 3
"""A label is a suspect from this fraction of the best expected F1. Exact probabilities would call for ½, but people err
on the samples that a classifier also finds plausible, so theirs run low."""
_LEAST_PROBABILITY = 0.2
"""No label is a suspect at a lower probability, however few others there are."""
_IMPOSSIBLE = -30.0
_MOST_WORK = 2**26
"""EM's iterations together touch no more entries of the matrix."""
_SIGNIFICANT = 2.5
"""The features predict the labels if they beat the classes' frequencies by this many standard errors."""
_UNKNOWN = 0.05
"""Where they do not, no probability of error is above this."""


class Noise(NamedTuple):
    """`log_matrix[c, l]` is log P(label l | true class c), and `sharpness` the inverse temperature of the logits."""

    log_matrix: Tensor
    sharpness: float

    @staticmethod
    def first_guess(features: Tensor, labels: Tensor, trusted: Tensor, classes: int) -> "Noise":
        """Mostly right labels. But where the samples around a class's trusted ones have another label, that one."""
        counts = _FIRST_SAMPLES * ((1 - _FIRST_ERROR_RATE) * torch.eye(classes) + _FIRST_ERROR_RATE / classes)
        anchors, others = (_spread(mask.nonzero()[:, 0], most) for mask, most in ((trusted, 2000), (~trusted, 10_000)))
        if len(anchors) and len(others):
            near = min(_NEIGHBOURS, math.ceil(len(others) / (2 * classes)))
            nearest = torch.cdist(features[anchors], features[others]).topk(near, largest=False).indices
            counts.index_put_((labels[anchors, None], labels[others][nearest]), torch.tensor(1 / near), accumulate=True)
        return Noise((counts / counts.sum(1, keepdim=True)).log(), 1.0)

    def evidence(self, labels: Tensor, trusted: Tensor) -> Tensor:
        """log P(its label | each true class) for each sample. A trusted label allows its own class alone."""
        doubted = self.log_matrix.T[labels]
        return (
            torch.where(trusted[:, None], certain(labels, len(self.log_matrix)), doubted) if trusted.any() else doubted
        )

    def improved(self, logits: Tensor, labels: Tensor, trusted: Tensor, first: Tensor, iterations: int) -> "Noise":
        """Expectation–maximisation of the labels' likelihood, with one Newton step an iteration for the sharpness.

        `first` holds the labels that came through the noise, and -1 for the others.
        """
        noise, classes = self, logits.shape[1]
        prior = _RIGHT_LABELS * torch.eye(classes) + _WRONG_LABELS / classes
        unanchored = 1 / (1 + int((first < 0).sum()) / (_ANCHORS * classes))
        for _ in range(min(iterations, max(_MOST_WORK // classes**2, 2))):
            sharpness = noise.sharpness
            belief = (sharpness * logits).softmax(1)
            posterior = (sharpness * logits + noise.evidence(labels, trusted)).softmax(1)
            counts = torch.zeros_like(prior).index_add(0, first.clamp_min(0), posterior * (first >= 0)[:, None]).T
            counts = prior + _evened(counts, (1 - float(belief.amax(1).mean())) * unanchored)
            centred = logits - (belief * logits).sum(1, keepdim=True)
            gradient = float((posterior * centred).sum()) - _SHARPNESS_PRIOR * math.log(sharpness) / sharpness
            curvature = float((belief * centred.square()).sum()) + _SHARPNESS_PRIOR / sharpness**2
            sharpness = min(max(sharpness + gradient / curvature, sharpness / 2), 2 * sharpness)
            noise = Noise((counts / counts.sum(1, keepdim=True)).log(), sharpness)
        return noise


def _evened(counts: Tensor, unsure: float) -> Tensor:
    """The counts, drawn towards errors that fall evenly on all classes.

    Where classes overlap, a free matrix would read the classifier's own doubt as wrong labels. So the more `unsure` the
    classifier is on average, the more errors it takes to show that some classes get confused.
    """
    total, eye = float(counts.sum()), torch.eye(len(counts))
    errors, imagined = total - float(counts.trace()), unsure * min(_EVEN_ERRORS, _EVEN_FRACTION * total)
    rate = errors / (total or 1)
    even = counts.sum(1, keepdim=True) * ((1 - rate) * eye + rate / (len(counts) - 1) * (1 - eye))
    return counts.lerp(even, imagined / (imagined + max(errors, 0) or 1))


def certain(labels: Tensor, classes: int) -> Tensor:
    """The evidence of labels that are taken at face value."""
    return _IMPOSSIBLE * (torch.arange(classes, device=labels.device) != labels[:, None])


def _spread(rows: Tensor, most: int) -> Tensor:
    return rows[:: max(math.ceil(len(rows) / most), 1)]


def label_loss(logits: Tensor, evidence: Tensor) -> Tensor:
    """-log P(label) = -log Σ P(true class) · P(label | true class), for each sample."""
    return logits.logsumexp(-1) - (logits + evidence).logsumexp(-1)


class Verdicts(NamedTuple):
    """For each label the log-odds that it is wrong, and the best guess. A suspect's weight is under `threshold`."""

    log_odds: Tensor
    suggested_labels: Tensor
    threshold: float
    predictable: bool = True

    @property
    def probabilities(self) -> Tensor:
        return self.log_odds.sigmoid()

    @property
    def weights(self) -> Tensor:
        """The probability that each label is right."""
        return (-self.log_odds).sigmoid().float()

    @property
    def flagged(self) -> Tensor:
        return self.weights < self.threshold

    def __str__(self) -> str:
        if not self.predictable:
            return (
                f"The features do not predict the labels better than chance, so none of the {len(self.weights):,} can "
                "be called wrong. Add features that tell the classes apart, or more samples."
            )
        return (
            f"{int(self.flagged.sum()):,} of {len(self.weights):,} labels look wrong. "
            f"By their probabilities, about {float((1 - self.weights.double()).sum()):,.0f} are wrong in all."
        )


def judge(pieces: Iterable[Tensor], labels: Tensor, noise: Noise, copies: Tensor) -> Verdicts:
    """Bayes' rule on held-out logits, with an allowance for what a classifier gets wrong by itself."""
    columns, done = [], 0
    for logits in pieces:
        own, belief = labels[done : done + len(logits), None], (noise.sharpness * logits.double()).log_softmax(1)
        joint = belief + noise.log_matrix.T[own[:, 0]]
        others = joint.scatter(1, own, -math.inf)
        log_odds = others.logsumexp(1) - joint.gather(1, own)[:, 0]
        columns.append((log_odds, others.argmax(1), 1 - belief.amax(1).exp(), joint.logsumexp(1)))
        done += len(logits)
    log_odds, suggested, unsure, likelihood = map(torch.cat, zip(*columns, strict=True))
    log_odds += overconfidence_discount(log_odds.sigmoid(), unsure)
    predictable = beats_chance(likelihood, labels, copies)
    log_odds = log_odds if predictable else (_UNKNOWN * log_odds.sigmoid()).logit()
    threshold = 1 - max(_OF_BEST_F1 * best_f1(log_odds.sigmoid()), _LEAST_PROBABILITY)
    found = Verdicts(log_odds, suggested, threshold, predictable)
    return found._replace(suggested_labels=suggested.where(found.flagged, labels))


def beats_chance(log_likelihoods: Tensor, labels: Tensor, copies: Tensor) -> bool:
    """Whether held-out labels are likelier than under the frequencies of the other labels."""
    counts = labels.bincount()
    frequencies = (counts[labels] - 0.5) / (len(labels) - 1 + len(counts) / 2)
    gain, error = mean_and_error(log_likelihoods - frequencies.log(), copies)
    return gain > _SIGNIFICANT * error


def mean_and_error(values: Tensor, copies: Tensor) -> tuple[float, float]:
    """The mean, and its standard error where the copies of a row count as one sample."""
    mean, groups = values.double().mean(), copies.unique(return_inverse=True)[1]
    return float(mean), float(groups.bincount(values - mean).norm()) / len(values)


def overconfidence_discount(wrong: Tensor, unsure: Tensor) -> float:
    """A confident mistake of the classifier looks like a wrong label. The non-negative garrote takes those out."""
    explained = _OVERCONFIDENCE * unsure.sum()
    return math.log(max(1 - float(explained / wrong.sum().clamp_min(1e-12)) ** 2, _LEAST_DISCOUNT))


def best_f1(wrong: Tensor) -> float:
    """The highest expected F1 of any flagged set. That set has the probabilities above half of it."""
    ranked = wrong.double().sort(descending=True).values
    return float((2 * ranked.cumsum(0) / (torch.arange(1, len(ranked) + 1) + ranked.sum())).max())
