"""The model of label noise: how a classifier's held-out beliefs and the given labels make a probability of error."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

_FIRST_ERROR_RATE = 0.15
"""EM starts well away from "no label is wrong", which it could never leave."""
_FIRST_SAMPLES, _NEIGHBOURS = 3.0, 10
"""The weight of that start, in trusted samples a class, and the neighbours that each such sample looks at."""
_RIGHT_LABELS, _WRONG_LABELS = 4.0, 0.2
"""The prior counts of each class. They decide only for a class with a handful of samples."""
_SHARPNESS_PRIOR = 5.0
"""The precision of a log-normal prior on the sharpness, which separable classes would send to infinity."""
_OVERCONFIDENCE = 1 / 8
"""On clean data a classifier is confidently wrong about this fraction as often as it expects to be wrong at all."""
_LEAST_DISCOUNT = 0.05
"""Keeps the ranking, and the most glaring errors, where overconfidence could explain everything."""
_OF_BEST_F1 = 1 / 3
"""A label is a suspect from this fraction of the best expected F1. Exact probabilities would call for ½, but people err
on the samples that a classifier also finds plausible, so theirs run low."""
_LEAST_PROBABILITY = 0.2
"""No label is a suspect at a lower probability, however few others there are."""
_IMPOSSIBLE = -30.0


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
        own = torch.arange(len(self.log_matrix), device=labels.device) == labels[:, None]
        return torch.where(trusted[:, None], _IMPOSSIBLE * ~own, self.log_matrix.T[labels])

    def improved(self, logits: Tensor, labels: Tensor, trusted: Tensor, iterations: int) -> "Noise":
        """Expectation–maximisation of the labels' likelihood, with one Newton step an iteration for the sharpness."""
        noise, classes = self, logits.shape[1]
        prior = _RIGHT_LABELS * torch.eye(classes) + _WRONG_LABELS / classes
        for _ in range(iterations):
            sharpness = noise.sharpness
            belief = (sharpness * logits).softmax(1)
            posterior = (sharpness * logits + noise.evidence(labels, trusted)).softmax(1)
            counts = prior.index_add(0, labels, posterior * ~trusted[:, None]).T
            centred = logits - (belief * logits).sum(1, keepdim=True)
            gradient = float((posterior * centred).sum()) - _SHARPNESS_PRIOR * math.log(sharpness) / sharpness
            curvature = float((belief * centred.square()).sum()) + _SHARPNESS_PRIOR / sharpness**2
            sharpness = min(max(sharpness + gradient / curvature, sharpness / 2), 2 * sharpness)
            noise = Noise((counts / counts.sum(1, keepdim=True)).log(), sharpness)
        return noise


def _spread(rows: Tensor, most: int) -> Tensor:
    return rows[:: max(math.ceil(len(rows) / most), 1)]


def label_loss(logits: Tensor, evidence: Tensor) -> Tensor:
    """-log P(label) = -log Σ P(true class) · P(label | true class), for each sample."""
    return logits.logsumexp(-1) - (logits + evidence).logsumexp(-1)


class Verdicts(NamedTuple):
    """For each label the probability that it is right, and the best guess. A suspect's weight is under `threshold`."""

    weights: Tensor
    suggested_labels: Tensor
    threshold: float

    @property
    def flagged(self) -> Tensor:
        return self.weights < self.threshold

    def __str__(self) -> str:
        return (
            f"{int(self.flagged.sum()):,} of {len(self.weights):,} labels look wrong. "
            f"By their probabilities, about {float((1 - self.weights.double()).sum()):,.0f} are wrong in all."
        )


def judge(logits: Tensor, labels: Tensor, noise: Noise) -> Verdicts:
    """Bayes' rule on held-out logits, with two allowances for what a classifier gets wrong by itself."""
    belief = (noise.sharpness * logits.double()).log_softmax(1)
    joint = belief + noise.log_matrix.T[labels]
    others = joint.scatter(1, labels[:, None], -math.inf)
    log_odds = others.logsumexp(1) - joint.gather(1, labels[:, None])[:, 0]
    log_odds += overconfidence_discount(log_odds.sigmoid(), belief) + rarity_discount(belief)[labels]
    weights = (-log_odds).sigmoid().float()
    threshold = 1 - max(_OF_BEST_F1 * best_f1(1 - weights), _LEAST_PROBABILITY)
    return Verdicts(weights, torch.where(weights < threshold, others.argmax(1), labels), threshold)


def overconfidence_discount(wrong: Tensor, belief: Tensor) -> float:
    """A confident mistake of the classifier looks like a wrong label. The non-negative garrote takes those out."""
    explained = _OVERCONFIDENCE * (1 - belief.amax(1).exp()).sum()
    return math.log(max(1 - float(explained / wrong.sum().clamp_min(1e-12)) ** 2, _LEAST_DISCOUNT))


def rarity_discount(belief: Tensor) -> Tensor:
    """For each class: rarity alone is no evidence against a label, so a rare class is judged as one of average size."""
    log_shares = belief.logsumexp(0) - math.log(len(belief))
    return (log_shares + math.log(belief.shape[1])).clamp_max(0)


def best_f1(wrong: Tensor) -> float:
    """The highest expected F1 of any flagged set. That set has the probabilities above half of it."""
    ranked = wrong.double().sort(descending=True).values
    return float((2 * ranked.cumsum(0) / (torch.arange(1, len(ranked) + 1) + ranked.sum())).max())
