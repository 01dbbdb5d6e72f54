"""A table from any source, and the search for its header and its label."""

import hashlib
import logging
import re
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import pandas as pd

from lightning_bilevel.data.class_names import find
from lightning_bilevel.errors import SetupError, listing, quoted
from lightning_bilevel.labels.cleaning import cells

log = logging.getLogger(__name__)

FIRST_ROWS = 200
"""The header is looked for in so many."""
LARGEST_CELL = 10_000_000
"""Characters."""
_USUAL_LABELS = ("label", "labels", "class", "target", "category")

Changes = Mapping[int, "int | str | None"]
"""For a row: the row whose label it gets, or a label that no row has, or None to drop it."""


class Table(NamedTuple):
    """Attributes:
    name: The source, for messages.
    rows: Its columns are numbered, and its index is each row's position as pandas reads the source.
    label: The place of the labels' column.
    index: What pandas calls each position, the empty rows included.
    lines: For each position, the line of a text or the row of a sheet on which it starts.
    rewrite: Gives the source in its own format, with some changes.
    separator: Between the cells of a text.
    """

    name: str
    header: list[str]
    rows: pd.DataFrame
    label: int
    index: "pd.Index[Any]"
    lines: Sequence[int] | None = None
    rewrite: Callable[[Changes], Any] | None = None
    separator: str = ","

    def digest(self) -> str:
        """Of every cell and its place."""
        digest = hashlib.blake2b(repr(self.header).encode(errors="replace"), digest_size=8)
        digest.update(self.rows.index.to_numpy("int64").tobytes())
        for _, column in self.rows.items():
            numeric = pd.api.types.is_numeric_dtype(column)
            text = b"" if numeric else "\0".join(map(cells.text_of, column)).encode(errors="replace")
            digest.update(column.to_numpy("float64", na_value=float("nan")).tobytes() if numeric else text)
        return f"d{digest.hexdigest()}"  # So that no spreadsheet takes it for a number.


class Header(NamedTuple):
    """`row` is its place among the first rows, or that of the first row of data if it is not `named`."""

    row: int
    label: int
    named: bool


def find_header(rows: Sequence[Sequence[str]], label: str | None, named: bool | None) -> Header | None:
    """The first full row that names the label. Without one, `label` may be a column's number."""
    if not (full := full_rows(rows)):
        return None
    first, body = rows[full[0]], [rows[place] for place in full[1:] if len(rows[place]) == len(rows[full[0]])]
    number = int(label) if label and re.fullmatch(r"-?\d{1,6}", label) else len(first)
    numbered = -len(first) <= number < len(first)

    def is_data(column: int) -> bool:
        counting = list(first) == [str(place) for place in range(len(first))]
        return named is False or (not (named or counting) and first[column] in {row[column] for row in body})

    if numbered and (is_data(number) or label not in first):
        return Header(full[0], number % len(first), named=not is_data(number))
    for place in full[: 0 if named is False else None]:
        if (column := _label_among(rows[place], label)) is not None:
            return Header(place, column, named=True)
    for column in (len(first) - 1, 0) if label is None else ():
        if is_data(column) and 2 * len({row[column] for row in body}) <= len(body):
            return Header(full[0], column, named=False)
    return None


def full_rows(rows: Sequence[Sequence[str]]) -> list[int]:
    """The places of those that are no title, note or empty row."""
    widths = Counter(len(row) for row in rows if any(row))
    usual = max((sum(map(bool, row)) for row in rows if widths[len(row)] == max(widths.values(), default=0)), default=0)
    return [place for place, row in enumerate(rows) if sum(map(bool, row)) >= max(2, usual / 2)]


def no_label(name: str, label: str | None, header: Sequence[str]) -> SetupError:
    if len(header) < 2:
        return SetupError(
            f"{name} has no header of two or more columns, separated by commas, semicolons, tabs or bars. It needs "
            "one for the label, and at least one to judge it by."
        )
    wanted = f"has no column {quoted(label)}" if label else "does not say which column is the label"
    return SetupError(
        f"{name} {wanted}. Pass --label with one of {listing(header, 30)}. If it has no header row, pass the column's "
        "number, from 0."
    )


def of_frame(name: str, frame: pd.DataFrame, label: str | None, **rest: Any) -> Table:
    header = [str(column) for column in frame.columns]
    if (place := _label_among(header, label)) is None:
        if label is not None and header.count(label) > 1:
            raise _repeated(name, header, label)
        raise no_label(name, label, header)
    rows = frame.reset_index(drop=True).set_axis(range(len(header)), axis=1)
    return checked(Table(name, header, rows, place, frame.index, **rest))


def of_grid(name: str, grid: pd.DataFrame, found: Header, lines: Sequence[int], **rest: Any) -> Table:
    """`grid` begins with the header, if there is one. Empty rows, empty columns and repeats of the header go."""
    header = [cells.text_of(cell) for cell in grid.iloc[0]] if found.named else list(map(str, grid.columns))
    rows = grid.iloc[int(found.named) :].reset_index(drop=True)
    index, filled = rows.index, rows.notna() & (rows != "")
    rows = rows[filled.any(axis=1) & ~(rows.fillna("") == header).all(axis=1)]
    kept = [place for place, title in enumerate(header) if filled[place].any() or (title and found.named)]
    rows = rows[kept].set_axis(range(len(kept)), axis=1)
    header, lines = [header[place] for place in kept], lines[int(found.named) :]
    if found.label not in kept:
        raise SetupError(f"Column {found.label} of {name} is empty. Pass another --label.")
    return checked(Table(name, header, rows, kept.index(found.label), index, lines, **rest))


def checked(table: Table) -> Table:
    if table.header.count(label := table.header[table.label]) > 1:
        raise _repeated(table.name, table.header, label)
    if table.rows.empty:
        raise SetupError(f"{table.name} has no rows under its header.")
    return table


def _repeated(name: str, header: list[str], label: str) -> SetupError:
    return SetupError(f"{name} has {header.count(label)} columns called {quoted(label)}. Rename the others.")


def _label_among(names: Sequence[str], label: str | None) -> int | None:
    places = [place for name in ([label] if label else _USUAL_LABELS) if (place := find(name, names)) is not None]
    return places[0] if len(places) == 1 else None
