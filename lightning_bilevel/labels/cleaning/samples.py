"""A folder or a table, with its trusted twin, as features and labels."""

import logging
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from torch import Tensor

from lightning_bilevel.data.class_names import cased, plain
from lightning_bilevel.data.listing import list_both
from lightning_bilevel.errors import SetupError, quoted
from lightning_bilevel.labels.cleaning import cells, label_checks
from lightning_bilevel.labels.cleaning.classes import check_classes, final_classes, numbered
from lightning_bilevel.labels.cleaning.columns import Column, decimal_mark
from lightning_bilevel.labels.cleaning.encoders import encode_images
from lightning_bilevel.labels.cleaning.features import Features
from lightning_bilevel.labels.cleaning.image_folder import ImageFolder
from lightning_bilevel.labels.cleaning.table import Table
from lightning_bilevel.labels.reweighting.cross_fitting import standardised

log = logging.getLogger(__name__)


class Samples(NamedTuple):
    """Those of the data come first, and then those of a trusted set.

    Attributes:
        rows: For each sample of the data, its row of `table`.
        pictures: For each of those rows its image, if it has one.
        tabular: Whether any feature is a plain number or a category.
        identifiers: For each column of repeated identifiers, a number for each sample's.
    """

    table: Table
    rows: list[int]
    features: Tensor
    labels: Tensor
    classes: list[str]
    pictures: dict[int, Path | None]
    tabular: bool = False
    identifiers: Sequence[Any] = ()


def from_folders(table: ImageFolder, trusted: Path | None, model: str | None, size: int | None) -> Samples:
    first, second = list_both(table.folder, trusted) if trusted else (table.images, [])
    images, rows = first + second, {image: row for row, image in enumerate(table.images)}
    check_classes([image.label for image in images], len(first), table.name)  # Fail before the long part.
    features, broken = encode_images([image.path for image in images], model, size, "These are skipped")
    kept = [place for place in range(len(images)) if place not in broken]
    own = {rows[first[place]]: first[place].path for place in kept if place < len(first)}
    names, features = [images[place].label for place in kept], standardised(features[kept])
    return Samples(table, list(own), features, *final_classes(names, len(own), table.name, features), {**own})


def from_tables(table: Table, trusted: Table | None, ignore: Sequence[str], features: Features) -> Samples:
    unwanted = [table.label, *(table.place(name, "for --ignore") for name in ignore)]
    used = [place for place in range(len(table.header)) if place not in unwanted]
    rows = table.rows.loc[list(table.labels), used]
    own, extra = list(table.labels), list(trusted.labels.values()) if trusted else []
    if trusted is not None:
        why = f"which {table.name} has. Add it, or pass it to --ignore"
        places = used if trusted.header == table.header else [trusted.place(table.header[p], why) for p in used]
        others = trusted.rows.loc[list(trusted.labels), places].set_axis(used, axis=1)
        rows = _without(rows, others, table.name)
        own, rows = rows.index.tolist(), pd.concat([rows, others])
    names, label = [table.labels[row] for row in own] + extra, quoted(table.label_column)
    where, ordered = f"The column {label} of {table.name}", table.rows[table.label].dtype != "category"
    label_checks.refuse_tags(names, where)
    if ordered:
        label_checks.refuse_quantity(*numbered(names, cased), None, where)
    check_classes(names, len(own), where)
    log.info("The labels are in the column %s.", label)
    columns = [Column.of(table.header[place], rows[place].reset_index(drop=True)) for place in used]
    matrix = features.of(columns, numbered(names, plain)[0].numpy(), decimal_mark(columns, table.separator))
    if not matrix.shape[1]:
        raise SetupError(f"{table.name} has no column to judge {label} by. {features.summary()}")
    labels, classes = final_classes(names, len(own), where, matrix)
    if ordered:
        label_checks.refuse_quantity(labels, classes, matrix, where)
    log.info("%s rows. %s", f"{len(rows):,}", features.summary())
    pictures = dict(zip(own, features.pictures, strict=False))
    return Samples(table, own, matrix, labels, classes, pictures, features.tabular, features.identifiers)


def _without(rows: pd.DataFrame, trusted: pd.DataFrame, name: str) -> pd.DataFrame:
    """A row that is in both counts as trusted alone. A content that repeats may be another sample's."""

    def content(row: Sequence[Any]) -> int:
        return hash(tuple(cell.tobytes() if isinstance(cell, np.ndarray) else cells.text_of(cell) for cell in row))

    known, own = set(map(content, trusted.to_numpy(object))), list(map(content, rows.to_numpy(object)))
    repeats = Counter(own)
    if not all(kept := [one not in known or repeats[one] > 1 for one in own]):
        log.warning("Skipped %d rows of %s that are in the trusted set too.", kept.count(False), name)
    return rows[kept]
