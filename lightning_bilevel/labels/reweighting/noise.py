"""The model of label noise: how a classifier's held-out beliefs and the given labels make a probability of error."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import softplus

_FIRST_ERROR_RATE = 0.15
"""EM starts well away from "no label is wrong", which it could never leave."""
_FIRST_SAMPLES, _NEIGHBOURS = 3.0, 10
"""The weight of that start, in trusted samples a class, and the neighbours that each such sample looks at."""
_RIGHT_LABELS, _WRONG_LABELS = 4.0, 0.2
"""The prior counts of each class. They decide only for a class with a handful of samples."""
_USUAL_ERROR_RATE, _USUAL_LABELS = 0.05, 30
"""A Beta prior on the share of wrong labels, as strong as 30 labels. The likelihood alone cannot tell a sure classifier
with wrong labels from an unsure one with right labels, so it takes evidence to find many errors, or none."""
_EVEN_ERRORS, _EVEN_FRACTION = 400, 0.3
"""The weight of a prior of even errors, for a classifier that knows nothing: 400 errors, or 30% of the rows."""
_ANCHORS = 10
"""So many trusted samples of each class halve that weight."""
_USUAL_SHARPNESS, _SHARPNESS_PRIOR = 2.0, 5.0
"""The median and precision of a log-normal prior. Decay shrinks the logits, and separable classes ask for infinity."""
_OVERCONFIDENCE, _HOPELESS = 1 / 10, 1 / 4
"""On clean data so many of a classifier's misses are confident ones, and up to so many in a class it always misses."""
_LEAST_DISCOUNT = 0.05
"""Keeps the ranking, and the most glaring errors, where overconfidence could explain everything."""
_LOW_ODDS = 0.1
"""Odds under these make no suspect, and are not discounted, so that the classes stay comparable in the ranking."""
_OF_BEST_F1 = 1 / 3
"""A label is a suspect from this fraction of the best expected F1. Exact probabilities would call for ½, but people err
on the samples that a classifier also finds plausible, so theirs run low."""
_LEAST_PROBABILITY = 0.2
"""No label is a suspect at a lower probability, however few others there are."""
_IMPOSSIBLE = -30.0
_MOST_WORK = 2**26
"""EM's iterations together touch no more entries of the matrix."""
_SCEPTICISM = math.log(1000)
"""The prior log-odds that the features say nothing. All folds can find the same lucky one among a thousand."""


class Noise(NamedTuple):
    """`log_matrix[c, l]` is log P(label l | true class c), and `sharpness` the inverse temperature of the logits.

    `worth` is that of one label as evidence: under 1 where the rows of a group share theirs.
    """

    log_matrix: Tensor
    sharpness: float
    worth: float = 1.0

    @staticmethod
    def first_guess(features: Tensor, labels: Tensor, trusted: Tensor, classes: int) -> "Noise":
        """Mostly right labels. But where the samples around a class's trusted ones have another label, that one."""
        shares = (labels.bincount(minlength=classes) + 1) / (len(labels) + classes)  # So a rare label starts right too.
        counts = _FIRST_SAMPLES * ((1 - _FIRST_ERROR_RATE) * torch.eye(classes) + _FIRST_ERROR_RATE * shares)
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
            counts = torch.zeros_like(prior).index_add(0, first.clamp_min(0), posterior.where(first[:, None] >= 0, 0)).T
            counts = prior + _usual(_evened(self.worth * counts, (1 - float(belief.amax(1).mean())) * unanchored))
            centred = logits - (belief * logits).sum(1, keepdim=True)
            pull = _SHARPNESS_PRIOR * math.log(sharpness / _USUAL_SHARPNESS) / sharpness
            gradient = self.worth * float((posterior * centred).sum()) - pull
            curvature = self.worth * float((belief * centred.square()).sum()) + _SHARPNESS_PRIOR / sharpness**2
            sharpness = min(max(sharpness + gradient / curvature, sharpness / 2), 2 * sharpness)
            noise = Noise((counts / counts.sum(1, keepdim=True)).log(), sharpness, self.worth)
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


def _usual(counts: Tensor) -> Tensor:
    """The counts, with the share of each label that is wrong at its posterior mean.

    The labels divide the prior's strength. Its mean is the usual rate, times how far the other labels' shares exceed
    that of all rows. So one rare label needs evidence of its own to be mostly wrong, and several bear each other out.
    """
    errors, sizes, imagined = counts - counts.diag().diag(), counts.sum(0), _USUAL_LABELS / len(counts)
    shares, overall = errors.sum(0) / sizes.clamp_min(1e-30), errors.sum() / sizes.sum().clamp_min(1e-30)
    others = (shares.sum() - shares) / (len(counts) - 1)
    expected = _USUAL_ERROR_RATE * (others + _USUAL_ERROR_RATE) / (overall + _USUAL_ERROR_RATE)
    wrong = sizes * (errors.sum(0) + expected * imagined) / (sizes + imagined)
    return errors / errors.sum(0).clamp_min(1e-30) * wrong + (sizes - wrong).diag()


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
        if not (self.predictable or self.flagged.any()):
            return (
                f"The features do not predict the labels better than chance, so none of the {len(self.weights):,} can "
                "be called wrong. Add features that tell the classes apart, or more samples."
            )
        return (
            f"{int(self.flagged.sum()):,} of {len(self.weights):,} labels look wrong. "
            f"By their probabilities, about {float((1 - self.weights.double()).sum()):,.0f} are wrong in all."
        )


def judge(pieces: Iterable[Tensor], labels: Tensor, noise: Noise) -> Verdicts:
    """Bayes' rule on held-out logits, with an allowance for what a classifier gets wrong by itself."""
    columns, done, misses = [], 0, torch.zeros(len(noise.log_matrix))
    for logits in pieces:
        own, belief = labels[done : done + len(logits), None], (noise.sharpness * logits.double()).log_softmax(1)
        joint = belief + noise.log_matrix.T[own[:, 0]]
        others = joint.scatter(1, own, -math.inf)
        columns.append((others.logsumexp(1) - joint.gather(1, own)[:, 0], others.argmax(1), joint.logsumexp(1)))
        misses, done = misses + belief.exp().scatter(1, belief.argmax(1, keepdim=True), 0).sum(0), done + len(logits)
    log_odds, suggested, likelihood = map(torch.cat, zip(*columns, strict=True))
    log_odds = discounted(log_odds, labels, misses)
    evidence = noise.worth * gain_over_chance(likelihood, labels) - _SCEPTICISM
    log_odds = -torch.logaddexp(-log_odds, softplus(-log_odds) - evidence)  # Of P(wrong) · sigmoid(evidence).
    threshold = 1 - max(_OF_BEST_F1 * best_f1(log_odds.sigmoid()), _LEAST_PROBABILITY)
    found = Verdicts(log_odds, suggested, threshold, bool(evidence > 0))
    return found._replace(suggested_labels=suggested.where(found.flagged, labels))


def gain_over_chance(log_likelihoods: Tensor, labels: Tensor) -> Tensor:
    """The log of the Bayes factor for the held-out beliefs, against the frequencies of the other labels."""
    counts = labels.bincount()
    return (log_likelihoods - ((counts[labels] - 0.5) / (len(labels) - 1 + len(counts) / 2)).log()).sum()


def discounted(log_odds: Tensor, labels: Tensor, misses: Tensor) -> Tensor:
    """A confident mistake of the classifier looks like a wrong label. The non-negative garrote takes those out.

    `misses` has for each class the number of its samples that the classifier expects to miss.
    """
    explained = _HOPELESS * misses**2 / labels.bincount(minlength=len(misses))
    wrong = labels.bincount(log_odds.sigmoid(), len(misses)).clamp_min(1e-12)
    shares = (explained / wrong).maximum(_OVERCONFIDENCE * misses.sum() / wrong.sum())  # In the class, and in all.
    kept = (1 - shares[labels] ** 2).clamp_min(_LEAST_DISCOUNT)
    return torch.logaddexp(kept.log() + log_odds, (1 - kept).log() + log_odds.clamp_max(math.log(_LOW_ODDS)))


def best_f1(wrong: Tensor) -> float:
    """The highest expected F1 of any flagged set. That set has the probabilities above half of it."""
    ranked = wrong.double().sort(descending=True).values
    return float((2 * ranked.cumsum(0) / (torch.arange(1, len(ranked) + 1) + ranked.sum())).max())
