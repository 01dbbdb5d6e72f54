"""The samples to judge, from a folder or a table, before anything is encoded."""

import hashlib
import logging
import math
import unicodedata
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from lightning_bilevel.data.class_names import plain
from lightning_bilevel.data.listing import LabelledFile
from lightning_bilevel.errors import SetupError, listing, quoted
from lightning_bilevel.labels.cleaning import cells, label_checks
from lightning_bilevel.labels.cleaning.table import Table
from lightning_bilevel.labels.reweighting.cross_fitting import MOST_CLASSES

log = logging.getLogger(__name__)

_FEWEST = 10
_CLASS_LIKE = {"na", "none", "-", "--"}
"""A gap among numbers, but among names perhaps a class."""


class Samples(NamedTuple):
    """Those of the data come first, and then those of a trusted set.

    Attributes:
        keys: For each sample of the data, its row, or its path within the folder.
        tabular: Whether any feature is a plain number or a category.
        digest: Of the data, which decisions on them carry.
        pictures: For each sample of the data, its image, if there are any.
        table: The data, if they are one.
    """

    features: Tensor
    labels: Tensor
    classes: list[str]
    keys: Sequence[int] | Sequence[str]
    tabular: bool
    digest: str
    pictures: Sequence[Path | None] = ()
    table: Table | None = None


def key_of(file: Path, folder: Path) -> str:
    """The same on every system, and safe to write in UTF-8."""
    name = file.relative_to(folder).as_posix().encode(errors="backslashreplace").decode()
    return unicodedata.normalize("NFC", name)


def digest_of(folder: Path, files: Sequence[LabelledFile]) -> str:
    """Of the images' names and sizes."""
    facts = [(key_of(file.path, folder), file.path.stat().st_size if file.path.exists() else 0) for file in files]
    return "d" + hashlib.blake2b(ascii(facts).encode(), digest_size=8).hexdigest()


def label_names(table: Table) -> dict[int, str]:
    """By row, for those with a label and something beside it. That leaves out notes and totals."""
    names = [unicodedata.normalize("NFC", cells.text_of(cell)) for cell in table.rows[table.label].tolist()]
    spellings = {name: plain(name) for name in set(names)}
    gaps = {name for name, spelling in spellings.items() if cells.is_gap(spelling)}
    if any(math.isnan(cells.number(spellings[name], ".")) for name in spellings.keys() - gaps):
        gaps = {name for name in gaps if spellings[name] not in _CLASS_LIKE}
    beside = np.zeros(len(names), dtype=bool)
    for _, column in table.rows.drop(columns=table.label).items():
        beside[~beside] = [
            cell.size > 0 if isinstance(cell, np.ndarray) else bool(cells.text_of(cell)) for cell in column[~beside]
        ]
    # A table that has been through floats spells 1 as 1.0.
    whole = {name: name[:-2] for name in spellings if name.endswith((".0", ",0")) and name[:-2].lstrip("-").isdigit()}
    rows = zip(table.rows.index.tolist(), names, beside, strict=True)
    found = {row: whole.get(name, name) for row, name, sound in rows if sound and name not in gaps}
    if skipped := [row for row in table.rows.index if row not in found]:
        where = f"in row {skipped[0]}" if table.lines is None else f"on line {table.lines[skipped[0]]}"
        log.warning(
            "Skipped %d rows of %s that have no label or nothing else, first %s.", len(skipped), table.name, where
        )
    return found


def numbered(names: Sequence[str], doubted: int, where: str, ordered: bool = False) -> tuple[Tensor, list[str]]:
    """The labels, and each class in its commonest spelling. With `ordered`, numbers may be a quantity."""
    keys, spelling = {name: plain(name) for name, _ in Counter(names).most_common()}, dict[str, str]()
    for name, key in keys.items():
        spelling.setdefault(key, name)
    number = {key: place for place, key in enumerate(sorted(spelling))}
    labels, classes = torch.tensor([number[keys[name]] for name in names]), [spelling[key] for key in number]
    ours, theirs = (set(part.tolist()) for part in (labels[:doubted], labels[doubted:]))
    if doubted < _FEWEST:
        raise SetupError(f"{where} has {doubted} samples to judge. It needs {_FEWEST} or more.")
    if len(ours) < 2:
        raise SetupError(f"{where} has the one class {quoted(classes[ours.pop()])}. It needs two or more.")
    if ordered:
        label_checks.refuse_quantity(classes, labels, None, where)
    if len(ours) > doubted / 2:
        raise SetupError(
            f"{where} has {len(ours):,} classes for {doubted:,} samples, such as {listing(classes, 3)}. A label can be "
            "judged only against others of its class, and a quantity not at all."
        )
    if len(classes) > MOST_CLASSES:
        raise SetupError(f"{where} has {len(classes):,} classes. The limit is {MOST_CLASSES:,}: split the data.")
    if theirs and theirs.isdisjoint(ours):
        raise SetupError(
            f"{where} has the classes {listing((classes[label] for label in sorted(ours)), 8)}, and the trusted set "
            f"has {listing((classes[label] for label in sorted(theirs)), 8)}. Give them the same names in both."
        )
    return labels, classes


def name_the_classes(names: Sequence[str], classes: Sequence[str], labels: Tensor) -> None:
    log.info("%d classes: %s.", len(classes), listing(classes))
    groups: dict[str, list[str]] = {}
    for name in dict.fromkeys(names):
        groups.setdefault(plain(name), []).append(name)
    for group in [group for group in groups.values() if len(group) > 1][:20]:
        log.info("%s are one class.", listing(group, 8))
    label_checks.warn_of_misspellings(classes, labels)
