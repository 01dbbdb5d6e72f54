"""Data from any source as a table."""

import hashlib
import logging
import math
import re
import unicodedata
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from lightning_bilevel.data.class_names import find, plain
from lightning_bilevel.errors import SetupError, listing, quoted
from lightning_bilevel.labels.cleaning import cells

log = logging.getLogger(__name__)

_CLASS_LIKE = {"na", "none", "-", "--"}
"""A gap among numbers, but among names perhaps a class."""
_TOTAL = re.compile(r"(grand )?(totals?|sum):?")

Changes = Mapping[int, "int | str | None"]
"""For a row: the row whose label it gets, or a label that no row has, or None to drop it."""


@dataclass
class Table:
    """Attributes:
    name: The source, for messages.
    rows: Its columns are numbered, and its index is each row's position as pandas reads the source.
    label: The place of the labels' column.
    index: What pandas calls each position, the empty rows included.
    write: Saves the source in its own format, with some changes.
    lines: For each position, the line of a text or the row of a sheet on which it starts.
    separator: Between the cells of a text.
    named: Whether the header is the source's own.
    """

    name: str
    header: list[str]
    rows: pd.DataFrame
    label: int
    index: "pd.Index[Any]"
    write: Callable[[Changes, Path], None]
    lines: Sequence[int] | None = None
    separator: str = ","
    named: bool = True

    key = "row"
    """The column of decisions.csv that holds `key_of`."""

    def __post_init__(self) -> None:
        if (count := self.header.count(self.label_column)) > 1:
            raise SetupError(f"{self.name} has {count} columns called {quoted(self.label_column)}. Rename the others.")
        if self.rows.empty:
            raise SetupError(f"{self.name} has no rows under its header.")

    @property
    def label_column(self) -> str:
        return self.header[self.label]

    def key_of(self, row: int) -> int | str:
        return row

    def where(self, row: int) -> str:
        return f"line {self.lines[row]:,}" if self.lines else f"row {self.index[row]}"

    def place(self, name: object, why: str) -> int:
        if (place := find(str(name), self.header)) is None:
            raise SetupError(f"{self.name} has no column {quoted(name)}, {why}. It has {listing(self.header, 30)}.")
        return place

    @cached_property
    def digest(self) -> str:
        """Of every cell and its place."""
        digest = hashlib.blake2b(repr(self.header).encode(errors="replace"), digest_size=8)
        digest.update(self.rows.index.to_numpy("int64").tobytes())
        for _, column in self.rows.items():
            numeric = pd.api.types.is_numeric_dtype(column)
            text = b"" if numeric else "\0".join(map(cells.text_of, column)).encode(errors="replace")
            digest.update(column.to_numpy("float64", na_value=float("nan")).tobytes() if numeric else text)
        return f"d{digest.hexdigest()}"  # So that no spreadsheet takes it for a number.

    @cached_property
    def given(self) -> dict[int, str]:
        """By row, the text of its label's cell."""
        return {row: label_name(cell) for row, cell in self.rows[self.label].items()}

    @cached_property
    def labels(self) -> dict[int, str]:
        """The same for the rows with a label and something beside it. That leaves out notes and totals."""
        *above, last = self.given.values()
        names = {*above, last}
        gaps = {name for name in names if cells.is_gap(plain(name))}
        if _TOTAL.fullmatch(plain(last)) and last not in above:
            gaps.add(last)
        if any(math.isnan(cells.number(plain(name), ".")) for name in names - gaps):
            gaps = {name for name in gaps if plain(name) not in _CLASS_LIKE}
        if not any(len(name) > 1 and name.isupper() for name in names - gaps - {"NA"}):
            gaps.add("NA")  # As R writes a gap. Beside EU it is a place.
        beside = np.zeros(len(self.rows), dtype=bool)
        for _, column in self.rows.drop(columns=self.label).items():
            beside[~beside] = list(map(cells.is_filled, column[~beside]))
        rows = zip(self.given.items(), beside, strict=True)
        found = {row: name for (row, name), sound in rows if sound and name not in gaps}
        if skipped := [row for row in self.rows.index if row not in found]:
            message = "Skipped %d rows of %s that have no label or nothing else, first on %s."
            log.warning(message, len(skipped), self.name, self.where(skipped[0]))
        return found

    def changes(self, new: Mapping[int, str | None]) -> Changes:
        """A new label is another row's very cell where there is one, so that it has the column's type and spelling."""
        donors = {name: row for row, name in reversed(self.given.items())}
        changed = {row: name for row, name in new.items() if name != self.given[row]}
        return {row: None if name is None else donors.get(name, name) for row, name in changed.items()}


def label_name(cell: Any) -> str:
    """Annotation tools put one label in a list, and a table that has been through floats spells 1 as 1.0."""
    if isinstance(cell, list | tuple | np.ndarray) and np.size(np.array(cell, dtype=object)) <= 1:
        cell = next(iter(np.ravel(cell)), None)
    return re.sub(r"^(-?\d+)[.,]0$", r"\1", unicodedata.normalize("NFC", cells.text_of(cell)))


def taken(count: int, changes: Changes) -> tuple[list[int], list[int], list[str]]:
    """The rows that stay, where the label of each is, and the new labels, which are counted after the rows."""
    new = sorted({change for change in changes.values() if isinstance(change, str)})
    sources = {row: source for row in range(count) if (source := changes.get(row, row)) is not None}
    return list(sources), [one if isinstance(one, int) else count + new.index(one) for one in sources.values()], new


def changed_frame(frame: pd.DataFrame, column: int, changes: Changes) -> pd.DataFrame:
    """A copy, whose `changes` are by position."""
    labels, (kept, sources, new) = frame.iloc[:, column], taken(len(frame), changes)
    if isinstance(labels.dtype, pd.CategoricalDtype):
        labels = labels.cat.add_categories([name for name in new if name not in labels.cat.categories])
    if new:
        labels = pd.concat([labels, pd.Series(new, dtype=labels.dtype if labels.dtype.kind == "O" else object)])
    copy = frame.take(kept)
    copy.isetitem(column, labels.take(sources).set_axis(copy.index))
    return copy
