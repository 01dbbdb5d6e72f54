"""A folder or a table, with its trusted twin, as features and labels."""

import logging
import math
from collections import Counter
from collections.abc import Sequence
from functools import cache
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

from lightning_bilevel.data.class_names import find, listing, plain
from lightning_bilevel.data.listing import list_both
from lightning_bilevel.errors import SetupError, quoted
from lightning_bilevel.labels.cleaning import cells, columns, encoders
from lightning_bilevel.labels.cleaning.table_files import Table, read_table
from lightning_bilevel.labels.reweighting.cross_fitting import standardised

log = logging.getLogger(__name__)

_FEWEST = 10
_CLASS_LIKE = {"na", "none", "-", "--"}
"""A gap among numbers, but among names perhaps a class."""


class Samples(NamedTuple):
    """The samples to judge come first, and then the trusted ones.

    Attributes:
        header: The names of `places` and then of `cells`.
        places: For each sample to judge, where to find it: a path, or a row and a line.
        cells: Its other cells, if it is a row.
        tabular: Whether any feature is a plain number or a category.
    """

    features: Tensor
    labels: Tensor
    classes: list[str]
    header: list[str]
    places: Sequence[tuple[Path] | tuple[int, int]]
    cells: Sequence[Sequence[str]]
    tabular: bool


def from_folders(folder: Path, trusted: Path | None, model: str | None, size: int | None) -> Samples:
    first, second = list_both(folder, trusted)
    paths, names = [file.path for file in first + second], [file.label for file in first + second]
    _numbered(names, len(first), str(folder))  # Fail before the long part.
    encoder = encoders.ImageEncoder(model, size, encoders.usual_side(paths))
    log.info("%s images, through %s at %d pixels.", f"{len(paths):,}", encoder.model, encoder.side)
    features, broken = encoder.encode(paths)
    if broken:
        reasons = "".join(f"\n  {paths[place]} ({reason})" for place, reason in broken.items())
        log.warning("Skipped %d that cannot be read:%s", len(broken), reasons)
    kept = [place for place in range(len(paths)) if place not in broken]
    places = [(paths[place],) for place in kept if place < len(first)]
    labels, classes = _numbered([names[place] for place in kept], len(places), str(folder))
    _name_the_classes(names, classes)
    return Samples(standardised(features[kept]), labels, classes, ["path"], places, [()] * len(places), False)


def from_tables(
    path: Path, trusted: Path | None, label: str | None, ignore: Sequence[str], model: str | None, encoding: str | None
) -> Samples:
    table = read_table(path, label, encoding)
    label = table.header[table.label]
    unwanted = [table.label, *(_place(name, table, "for --ignore") for name in ignore)]
    used = [place for place in range(len(table.header)) if place not in unwanted]
    kept, extra = _labelled_rows(table), []
    if trusted is not None:
        extra = _trusted_rows(read_table(trusted, label, encoding), table, used)
        known = {_content(row, used) for row in extra}
        # A row that is in both files counts as trusted alone. A content that repeats may be another sample's.
        repeats = Counter(_content(table.rows[number], used) for number in kept)
        both = {n for n in kept if (content := _content(table.rows[n], used)) in known and repeats[content] == 1}
        if both:
            log.warning("Skipped %d rows of %s that are in the trusted set too.", len(both), path)
        kept = [number for number in kept if number not in both]
    rows = [table.rows[number] for number in kept] + extra
    names = _whole_numbers_alike([row[table.label] for row in rows])
    labels, classes = _numbered(names, len(kept), f"The column {quoted(label)} of {path}")
    _name_the_classes(names, classes)
    parsed = [columns.Column.of(table.header[place], [row[place] for row in rows]) for place in used]
    encoder = cache(lambda: encoders.TextEncoder(model))
    decimal = columns.decimal_mark(parsed, table.separator)
    features, roles = columns.features_of(parsed, labels, decimal, lambda texts: encoder().encode(texts))
    summary = " ".join(
        f"{role}: {listing(roles[role])}." for role in sorted(roles, key=lambda r: r not in columns.USED)
    )
    if not features.shape[1]:
        raise SetupError(f"{path} has no column to judge {quoted(label)} by. {summary}")
    log.info("%s rows. %s", f"{len(rows):,}", summary)
    shown = [place for place in range(len(table.header)) if place != table.label]
    return Samples(
        features,
        labels,
        classes,
        ["row", "line", *(table.header[place] for place in shown)],
        [(number, table.lines[number]) for number in kept],
        [[table.rows[number][place] for place in shown] for number in kept],
        tabular=columns.NUMBERS in roles or columns.CATEGORIES in roles,
    )


def _content(row: Sequence[str], used: Sequence[int]) -> tuple[str, ...]:
    return tuple(row[place] for place in used)


def _place(name: str, table: Table, why: str) -> int:
    if (place := find(name, table.header)) is None:
        raise SetupError(f"{table.path} has no column {quoted(name)}, {why}. It has {listing(table.header, 30)}.")
    return place


def _trusted_rows(trusted: Table, table: Table, used: Sequence[int]) -> list[list[str]]:
    """In the columns of `table`."""
    order: Sequence[int | None] = range(len(table.header))
    if trusted.header != table.header:
        why = f"which {table.path} has. Add it, or pass it to --ignore"
        order = [_place(n, trusted, why) if p in (*used, table.label) else None for p, n in enumerate(table.header)]
    return [["" if place is None else trusted.rows[n][place] for place in order] for n in _labelled_rows(trusted)]


def _labelled_rows(table: Table) -> list[int]:
    """Those with a label and something beside it, which leaves out notes and totals."""
    names = {name: plain(name) for name in {row[table.label] for row in table.rows}}
    gaps = {name for name, spelling in names.items() if cells.is_gap(spelling)}
    if any(math.isnan(cells.number(names[name], ".")) for name in names.keys() - gaps):
        gaps = {name for name in gaps if names[name] not in _CLASS_LIKE}
    sound = [row[table.label] not in gaps and sum(map(bool, row)) > 1 for row in table.rows]
    if not all(sound):
        first = table.lines[sound.index(False)]
        message = "Skipped %d rows of %s that have no label or nothing else, first on line %d."
        log.warning(message, sound.count(False), table.path, first)
    return [number for number, good in enumerate(sound) if good]


def _whole_numbers_alike(names: list[str]) -> list[str]:
    """A table that has been through floats spells 1 as 1.0."""
    short = {name: name[:-2] for name in set(names) if name.endswith((".0", ",0")) and name[:-2].lstrip("-").isdigit()}
    return [short.get(name, name) for name in names]


def _numbered(names: Sequence[str], doubted: int, where: str) -> tuple[Tensor, list[str]]:
    """The labels, and each class in its commonest spelling."""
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
    if len(ours) > doubted / 2:
        raise SetupError(
            f"{where} has {len(ours):,} classes for {doubted:,} samples, such as {listing(classes, 3)}. A label can be "
            "judged only against others of its class."
        )
    if theirs and theirs.isdisjoint(ours):
        raise SetupError(
            f"{where} has the classes {listing(classes[label] for label in sorted(ours))}, and the trusted set has "
            f"{listing(classes[label] for label in sorted(theirs))}. Give them the same names in both."
        )
    return labels, classes


def _name_the_classes(names: Sequence[str], classes: Sequence[str]) -> None:
    log.info("%d classes: %s.", len(classes), listing(classes, 20))
    groups: dict[str, list[str]] = {}
    for name in dict.fromkeys(names):
        groups.setdefault(plain(name), []).append(name)
    for group in groups.values():
        if len(group) > 1:
            log.info("%s are one class.", listing(group))
