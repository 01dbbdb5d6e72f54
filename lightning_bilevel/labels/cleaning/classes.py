"""From the labels' spellings to classes."""

import logging
from collections import Counter
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from lightning_bilevel.data.class_names import cased, plain
from lightning_bilevel.derivatives import randomness
from lightning_bilevel.errors import SetupError, listing, quoted
from lightning_bilevel.labels.cleaning.label_checks import warn_of_misspellings
from lightning_bilevel.labels.reweighting.cross_fitting import MOST_CLASSES
from lightning_bilevel.labels.reweighting.forest import forest_logits

log = logging.getLogger(__name__)

_FEWEST, _COMPARED = 10, 300
"""Samples: to judge at all or to be a class by their case alone, and of each spelling that is compared."""
_TOLD_APART = 0.85
"""The area under the ROC curve. Two annotators' habits stay under it, even where their samples differ somewhat."""


def numbered(names: Sequence[str], key: Callable[[str], str]) -> tuple[Tensor, list[str]]:
    """The labels, and each class in its commonest spelling. Names with one `key` are one class."""
    keys = {name: key(name) for name, _ in Counter(names).most_common()}
    spellings = dict(sorted({keys[name]: name for name in reversed(keys)}.items()))
    numbers = {one: number for number, one in enumerate(spellings)}
    return torch.tensor([numbers[keys[name]] for name in names]), list(spellings.values())


def check_classes(names: Sequence[str], doubted: int, where: str, key: Callable[[str], str] = cased) -> None:
    """The names after the `doubted` ones are trusted."""
    if doubted < _FEWEST:
        raise SetupError(f"{where} has {doubted} samples to judge. It needs {_FEWEST} or more.")
    ours, theirs = (sorted(set(part)) for part in (names[:doubted], names[doubted:]))
    if (count := len(set(map(key, ours)))) < 2:
        raise SetupError(f"{where} has the one class {quoted(ours[0])}. It needs two or more.")
    if count > doubted / 2:
        raise SetupError(
            f"{where} has {count:,} classes for {doubted:,} samples, such as {listing(ours, 3)}. A label can be "
            "judged only against others of its class, and a quantity not at all."
        )
    if (count := len(set(map(plain, ours + theirs)))) > MOST_CLASSES:
        raise SetupError(f"{where} has {count:,} classes. The limit is {MOST_CLASSES:,}: split the data.")
    if theirs and set(map(plain, theirs)).isdisjoint(map(plain, ours)):
        raise SetupError(
            f"{where} has the classes {listing(ours, 8)}, and the trusted set has {listing(theirs, 8)}. Give them the "
            "same names in both."
        )


def final_classes(names: Sequence[str], doubted: int, where: str, features: Tensor) -> tuple[Tensor, list[str]]:
    """As `numbered`, and it tells the user."""
    key = cased if _case_matters(names[:doubted], features) else plain
    check_classes(names, doubted, where, key)
    labels, classes = numbered(names, key)
    log.info("%d classes: %s.", len(classes), listing(classes))
    for spellings in _alike(list(dict.fromkeys(names)), key)[:20]:
        log.info("%s are one class.", listing(spellings, 8))
    warn_of_misspellings(classes, labels)
    return labels, classes


def _case_matters(names: Sequence[str], features: Tensor) -> bool:
    """Whether the features tell two spellings such as "a" and "A" apart, in any of the commonest such classes."""
    from sklearn.metrics import roc_auc_score  # Slow to import.

    labels, classes = numbered(names, cased)
    common = [classes[label] for label, size in Counter(labels.tolist()).most_common() if size >= _FEWEST]
    with randomness.seeded(0):
        for pair in _alike(common, plain)[:5]:
            both = [(labels == classes.index(name)).nonzero()[:, 0] for name in pair[:2]]
            rows = torch.cat([own[torch.randperm(len(own))[:_COMPARED]] for own in both])
            second = torch.isin(rows, both[1]).long()
            logits = forest_logits(features[rows], second, torch.arange(len(rows)), 2)
            if logits is not None and roc_auc_score(second, logits[:, 1]) > _TOLD_APART:
                return True
    return False


def _alike(names: Sequence[str], key: Callable[[str], str]) -> list[list[str]]:
    """The sets of several names that share a key."""
    sets: dict[str, list[str]] = {}
    for name in names:
        sets.setdefault(key(name), []).append(name)
    return [alike for alike in sets.values() if len(alike) > 1]
