"""A folder or a table, with its trusted twin, as features and labels."""

import logging
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from lightning_bilevel.data.class_names import find
from lightning_bilevel.data.listing import list_both, list_images
from lightning_bilevel.errors import SetupError, listing, quoted
from lightning_bilevel.labels.cleaning import cells, label_checks
from lightning_bilevel.labels.cleaning.columns import Column, decimal_mark
from lightning_bilevel.labels.cleaning.encoders import encode_images
from lightning_bilevel.labels.cleaning.features import Features
from lightning_bilevel.labels.cleaning.samples import (
    Samples,
    digest_of,
    key_of,
    label_names,
    name_the_classes,
    numbered,
)
from lightning_bilevel.labels.cleaning.table import Table
from lightning_bilevel.labels.reweighting.cross_fitting import standardised

log = logging.getLogger(__name__)


def from_folders(folder: Path, trusted: Path | None, model: str | None, size: int | None) -> Samples:
    first, second = list_both(folder, trusted)
    paths, names = [file.path for file in first + second], [file.label for file in first + second]
    numbered(names, len(first), str(folder))  # Fail before the long part.
    features, broken = encode_images(paths, model, size, "These are skipped")
    kept = [place for place in range(len(paths)) if place not in broken]
    own = [paths[place] for place in kept if place < len(first)]
    labels, classes = numbered([names[place] for place in kept], len(own), str(folder))
    name_the_classes(names, classes, labels)
    digest = digest_of(folder, list_images(folder) if trusted else first)
    return Samples(standardised(features[kept]), labels, classes, [key_of(p, folder) for p in own], False, digest, own)


def from_tables(table: Table, trusted: Table | None, ignore: Sequence[str], features: Features) -> Samples:
    label = quoted(table.header[table.label])
    unwanted = [table.label, *(_place(name, table, "for --ignore") for name in ignore)]
    used = [place for place in range(len(table.header)) if place not in unwanted]
    named, extra = label_names(table), {}
    rows = table.rows.loc[list(named), used]
    if trusted is not None:
        extra, why = label_names(trusted), f"which {table.name} has. Add it, or pass it to --ignore"
        places = used if trusted.header == table.header else [_place(table.header[p], trusted, why) for p in used]
        others = trusted.rows.loc[list(extra), places].set_axis(used, axis=1)
        rows = _without(rows, others, table.name)
        named, rows = {row: named[row] for row in rows.index}, pd.concat([rows, others])
    names, where = [*named.values(), *extra.values()], f"The column {label} of {table.name}"
    ordered = not isinstance(table.rows[table.label].dtype, pd.CategoricalDtype)
    label_checks.refuse_tags(names, where)
    labels, classes = numbered(names, len(named), where, ordered)
    log.info("The labels are in the column %s.", label)
    columns = [Column.of(table.header[place], rows[place].reset_index(drop=True)) for place in used]
    matrix = features.of(columns, labels.numpy(), decimal_mark(columns, table.separator))
    if not matrix.shape[1]:
        raise SetupError(f"{table.name} has no column to judge {label} by. {features.summary()}")
    if ordered:
        label_checks.refuse_quantity(classes, labels, matrix, where)
    name_the_classes(names, classes, labels)
    log.info("%s rows. %s", f"{len(rows):,}", features.summary())
    return Samples(matrix, labels, classes, list(named), features.tabular, table.digest(), features.pictures, table)


def _without(rows: pd.DataFrame, trusted: pd.DataFrame, name: str) -> pd.DataFrame:
    """A row that is in both counts as trusted alone. A content that repeats may be another sample's."""

    def contents(frame: pd.DataFrame) -> list[int]:
        return [
            hash(tuple(cell.tobytes() if isinstance(cell, np.ndarray) else cells.text_of(cell) for cell in row))
            for row in frame.itertuples(index=False)
        ]

    known, own = set(contents(trusted)), contents(rows)
    repeats = Counter(own)
    kept = [content not in known or repeats[content] > 1 for content in own]
    if not all(kept):
        log.warning("Skipped %d rows of %s that are in the trusted set too.", kept.count(False), name)
    return rows[kept]


def _place(name: str, table: Table, why: str) -> int:
    if (place := find(str(name), table.header)) is None:
        raise SetupError(f"{table.name} has no column {quoted(name)}, {why}. It has {listing(table.header, 30)}.")
    return place
