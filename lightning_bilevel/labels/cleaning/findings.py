"""What was found for each sample, by its place among the samples."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from lightning_bilevel.labels.cleaning.samples import Samples
from lightning_bilevel.labels.cleaning.trial import Trial
from lightning_bilevel.labels.reweighting.noise import Verdicts


class Finding(NamedTuple):
    """`label` and `suggested` are places among the classes."""

    place: int
    label: int
    suggested: int
    probability: float
    suspect: bool


class Findings(NamedTuple):
    """Attributes:
    judged: The places of the samples that `verdicts` are on.
    decided: What a review made of others, by their keys.
    copies: For each sample of the data, a number that it shares with its copies.
    """

    samples: Samples
    judged: Tensor
    verdicts: Verdicts
    trial: Trial
    decided: dict[Any, str | None]
    copies: Tensor

    def ranked(self) -> Iterator[Finding]:
        """The most suspect first."""
        verdicts, order = self.verdicts, self.verdicts.log_odds.argsort(descending=True, stable=True)
        labels, probabilities = self.samples.labels[self.judged], verdicts.probabilities
        columns = (self.judged, labels, verdicts.suggested_labels, probabilities, verdicts.flagged)
        return map(Finding, *(column[order].tolist() for column in columns))

    def conflicts(self) -> list[list[int]]:
        """The places of each set of copies whose labels differ."""
        copies, labels = self.copies[self.judged], self.samples.labels[self.judged]
        groups, kinds = torch.stack([copies, labels], 1).unique(dim=0)[:, 0].unique(return_counts=True)
        mixed, found = torch.isin(copies, groups[kinds > 1]), dict[int, list[int]]()
        for group, place in zip(copies[mixed].tolist(), self.judged[mixed].tolist(), strict=True):
            found.setdefault(group, []).append(place)
        return list(found.values())
