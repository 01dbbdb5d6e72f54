"""Labels that are not what they seem: quantities, lists of tags, misspellings, and columns that give them away."""

import difflib
import logging
import re
from collections import Counter
from collections.abc import Sequence

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from lightning_bilevel.data.class_names import plain
from lightning_bilevel.errors import SetupError, listing, quoted
from lightning_bilevel.labels.cleaning import cells
from lightning_bilevel.labels.cleaning.columns import Column

log = logging.getLogger(__name__)

_GRADES = 20
"""Up to so many different numbers may be grades, which are classes."""
_NEIGHBOURS = 2000
"""The rows whose nearest neighbours tell a quantity from numbered classes."""
_TAGGED = 0.05
"""The fraction of the rows with several tags from which the data are multi-label."""
_RARE, _ALIKE, _COMPARED = 0.1, 0.8, 200
"""A misspelling has a tenth of its class's samples and 80% of its letters. So many of each kind are compared."""
_LEAK = 0.03
"""A column gives the label away if it leaves under 3% of the errors of a guess."""


def refuse_tags(names: Sequence[str], where: str) -> None:
    """A comma in a class's name is no list, unless its parts also stand alone or in other places."""
    counts = Counter(names)
    tags = {
        name: [tag for part in re.split(r"[|;,]", name) if (tag := plain(part.strip(" []{}()'\"")))] for name in counts
    }
    places: dict[str, set[int]] = {}
    uses = Counter(tag for own in tags.values() for tag in set(own))
    for own in tags.values():
        for place, tag in enumerate(own):
            places.setdefault(tag, set()).add(place if len(own) > 1 else -1)

    def is_list(name: str) -> bool:
        own = tags[name]
        mixed = all(uses[tag] > 1 for tag in own) and any(len(places[tag]) > 1 for tag in own)
        return (
            len(own) > 1
            and np.isnan(cells.number(name, ","))
            and (name[0] + name[-1] in ("[]", "{}") or mixed)
            and not _is_range(name)
        )

    lists = list(filter(is_list, counts))
    if lists and sum(counts[name] for name in lists) >= _TAGGED * len(names):
        raise SetupError(
            f"{where} holds several labels in a cell, such as {listing(lists, 3)}. Multi-label data cannot be judged. "
            "Make a column of yes and no for each tag, and clean each."
        )


def _is_range(name: str) -> bool:
    """As `pandas.cut` names its bins."""
    return name[0] + name[-1] in ("(]", "[)")


def refuse_quantity(labels: Tensor, classes: Sequence[str], features: Tensor | None, where: str) -> None:
    """Many whole numbers are a quantity if like rows have the next number about as often as the same one."""
    values = np.array(
        [next((n for mark in ".," if not np.isnan(n := cells.number(name, mark))), np.nan) for name in classes]
    )
    if len(classes) <= _GRADES or np.isnan(values).mean() > 0.1:
        return
    if (values[~np.isnan(values)] % 1 == 0).all():
        if features is None:
            return
        some = torch.arange(len(labels))[:: max(len(labels) // _NEIGHBOURS, 1)]
        ranks = torch.tensor(values).argsort().argsort()[labels[some]]
        distances = torch.cdist(features[some], features[some]).fill_diagonal_(torch.inf)
        apart = (ranks - ranks[distances.argmin(1)]).abs()
        ordered = apart.double().mean() < 0.8 * (ranks - ranks[:, None]).abs().double().mean()
        if not (ordered and (apart == 0).sum() < 1.5 * (apart == 1).sum()):
            return
    raise SetupError(
        f"{where} looks like a quantity, with {len(classes):,} different numbers from {np.nanmin(values):g} to "
        f"{np.nanmax(values):g}. The targets of a regression cannot be judged. Group them into a few classes or, if "
        "they are classes, give them names that are no numbers."
    )


def warn_of_misspellings(classes: Sequence[str], labels: Tensor) -> None:
    sizes = labels.bincount(minlength=len(classes)).tolist()
    order = sorted(range(len(classes)), key=sizes.__getitem__)
    for rare in order[:_COMPARED]:
        for common in (common for common in order[: -_COMPARED - 1 : -1] if sizes[rare] <= _RARE * sizes[common]):
            if _is_slip(plain(classes[rare]), plain(classes[common])):
                names = quoted(classes[rare]), sizes[rare], quoted(classes[common]), sizes[common]
                log.warning("The class %s (%d samples) looks like a misspelling of %s (%d).", *names)
                break


def _is_slip(first: str, second: str) -> bool:
    """Names with other numbers are other classes."""
    if re.findall(r"-?\d+", first) != re.findall(r"-?\d+", second) or not 3 <= max(len(first), len(second)) <= 100:
        return False
    one_wrong = len(first) == len(second) and sum(a != b for a, b in zip(first, second, strict=True)) == 1
    return (
        one_wrong or sorted(first) == sorted(second) or difflib.SequenceMatcher(None, first, second).ratio() >= _ALIKE
    )


def warn_of_leak(column: Column, numbers: NDArray[np.float64] | None, labels: NDArray[np.int64]) -> None:
    """In the order of such a column's values, the label hardly ever changes."""
    keys = np.append(np.arange(column.codes.max() + 1) if numbers is None else numbers, np.nan)[column.codes]
    rows = np.flatnonzero(~np.isnan(keys))
    rows = np.random.default_rng(0).permutation(rows)
    ordered = labels[rows[np.argsort(keys[rows], kind="stable")]]
    by_chance, classes = (np.diff(labels[rows]) != 0).sum(), len(np.unique(ordered))
    if by_chance >= _GRADES and (np.diff(ordered) != 0).sum() - (classes - 1) <= 2 * _LEAK * by_chance:
        log.warning(
            "The column %s all but copies the label. If it was made from the label, it hides the wrong ones: pass it "
            "to --ignore.",
            quoted(column.name),
        )
