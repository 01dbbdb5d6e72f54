"""Whether cleaning helps, on rows that played no part in choosing the suspects."""

from collections.abc import Callable

import torch
from torch import Tensor

from lightning_bilevel.derivatives import randomness
from lightning_bilevel.gain import Gain
from lightning_bilevel.labels.reweighting import accuracies
from lightning_bilevel.labels.reweighting.cross_fitting import CrossFit, Rows
from lightning_bilevel.labels.reweighting.groups import effective_size
from lightning_bilevel.labels.reweighting.heads import Heads
from lightning_bilevel.labels.reweighting.noise import certain

_PARTS = 4
"""One in so many rows is held back, or else every other trusted one."""
_SEEDS = 2
_ENOUGH_TRUSTED = 100
_MOST_ROWS = 5000
"""The trial cleans no more rows, or 20 for each class, and holds back no more."""


def try_cleaning(rows: Rows, nonlinear: bool, seed: int, after_round: Callable[[], object]) -> Gain:
    """Find the suspects anew among the other rows, and train on those with and without them."""
    given = rows.trusted & (rows.first_labels < 0)
    by_trusted = int(given.sum()) >= _ENOUGH_TRUSTED
    with randomness.seeded(seed), torch.inference_mode(False), torch.no_grad():
        classes = int(rows.labels.maximum(rows.first_labels).max()) + 1
        scoring = given & (rows.folds(2) == 0) if by_trusted else rows.folds(_PARTS) == 0
        others = _some(~torch.isin(rows.copies, rows.copies[scoring]), max(_MOST_ROWS, 20 * classes))
        held, part = rows.part(_some(scoring, _MOST_ROWS)), rows.part(others)
        if part.trusted.all():
            return Gain(None, "Too few samples are left to measure whether cleaning helped.")
        kept = part.trusted.clone()
        kept[~part.trusted] = ~CrossFit(part, nonlinear, seed, after_round).verdicts().flagged
        seen = torch.stack([part.first_labels >= 0, kept & (part.first_labels >= 0)])
        choices = torch.stack([_choices(part, held, seen, classes, nonlinear, after_round) for _ in range(_SEEDS)], 1)
    # A review picks its rows by an earlier round's suspects, so they count with their first labels.
    right = held.labels.where(held.first_labels < 0, held.first_labels)
    hits = dict(zip(("no_cleaning", "dropped"), choices == right, strict=True))
    return accuracies.judge(hits, by_trusted, held.copies)


def _choices(part: Rows, held: Rows, seen: Tensor, classes: int, nonlinear: bool, tick: Callable[[], object]) -> Tensor:
    """What one new head for each row of `seen` predicts for the held-back rows."""
    heads = Heads(
        part.features, part.labels, seen, classes, nonlinear, effective_size(part.labels, part.copies)
    ).float()
    heads.start_alike()
    for _ in heads.rounds(lambda batch: certain(part.labels[batch], classes)):
        tick()
    return torch.cat([heads(features).argmax(2) for features in held.features.split(256)], 1)


def _some(marked: Tensor, most: int) -> Tensor:
    rows = marked.nonzero()[:, 0]
    return rows[torch.randperm(len(rows))[:most]]
