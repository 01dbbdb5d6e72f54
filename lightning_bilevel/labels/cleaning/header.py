"""The search for a table's header and its label."""

import re
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from lightning_bilevel.data.class_names import find
from lightning_bilevel.errors import SetupError, listing, quoted
from lightning_bilevel.labels.cleaning import cells
from lightning_bilevel.labels.cleaning.table import Changes, Table

FIRST_ROWS = 200
"""The header is looked for in so many."""
_USUAL_LABELS = ("label", "labels", "class", "target", "category")

Grid = Sequence[Sequence[Any]]


class Header(NamedTuple):
    """`row` is its place among the first rows, or that of the first row of data if it is not `named`."""

    row: int
    label: int
    named: bool


def find_header(grid: Grid, label: str | None, named: bool | None) -> Header | None:
    """The first full row that names the label. Without one, `label` may be a column's number."""
    if not (full := _full_rows(grid)):
        return None
    top, first = next(iter(full.items()))
    body = [row for place, row in full.items() if place > top and len(row) == len(first)]
    number = int(label) if label and re.fullmatch(r"-?\d{1,6}", label) else len(first)

    def is_data(column: int) -> bool:
        counting = first == [str(place) for place in range(len(first))]
        return named is False or (not (named or counting) and first[column] in {row[column] for row in body})

    if -len(first) <= number < len(first) and (is_data(number) or label not in first):
        return Header(top, number % len(first), named=not is_data(number))
    for place, row in () if named is False else full.items():
        if (column := _label_among(row, label)) is not None:
            return Header(place, column, named=True)
    for column in (len(first) - 1, 0) if label is None else ():
        if is_data(column) and 2 * len({row[column] for row in body}) <= len(body):
            return Header(top, column, named=False)
    return None


def _full_rows(grid: Grid) -> dict[int, list[str]]:
    """By their places, those that are no title, note or empty row."""
    rows = [list(map(cells.text_of, row)) for row in grid]
    widths = Counter(len(row) for row in rows if any(row))
    usual = max((sum(map(bool, row)) for row in rows if widths[len(row)] == max(widths.values(), default=0)), default=0)
    return {place: row for place, row in enumerate(rows) if sum(map(bool, row)) >= max(2, usual / 2)}


def no_header(name: str, label: str | None, grids: Iterable[Grid]) -> SetupError:
    """For a source in which no way of reading it finds the label."""
    if not (header := max((next(iter(_full_rows(grid).values()), []) for grid in grids), key=len, default=[])):
        return SetupError(
            f"{name} is empty, or has no header of two or more columns, separated by commas, semicolons, tabs or bars. "
            "It needs one for the label, and at least one to judge it by."
        )
    wanted = f"has no column {quoted(label)}" if label else "does not say which column is the label"
    return SetupError(
        f"{name} {wanted}. Pass --label with one of {listing(header, 30)}. If it has no header row, pass the column's "
        "number, from 0."
    )


def of_frame(
    name: str,
    frame: pd.DataFrame,
    label: str | None,
    write: Callable[[str, Changes, Path], None] = lambda *_: None,
    lines: Sequence[int] | None = None,
) -> Table:
    """`write` gets the name of the labels' column first. A frame in memory has nothing to write."""
    header = [str(column) for column in frame.columns]
    if (place := _label_among(header, label)) is None:
        raise no_header(name, label, [[header]])
    rows = frame.reset_index(drop=True).set_axis(range(len(header)), axis=1)
    return Table(name, header, rows, place, frame.index, partial(write, header[place]), lines)


def of_grid(
    name: str,
    grid: pd.DataFrame,
    found: Header,
    lines: Sequence[int],
    write: Callable[[Changes, Path], None],
    separator: str = ",",
) -> Table:
    """`grid` begins with the header, if there is one. Empty rows, empty columns and repeats of the header go."""
    header = [cells.text_of(cell) for cell in grid.iloc[0]] if found.named else list(map(str, grid.columns))
    rows, lines = grid.iloc[int(found.named) :].reset_index(drop=True), lines[int(found.named) :]
    index, filled = rows.index, rows.notna() & (rows != "")
    rows = rows[filled.any(axis=1) & ~(rows.to_numpy(object) == header).all(1)]
    kept = [place for place, title in enumerate(header) if filled[place].any() or (title and found.named)]
    if found.label not in kept:
        raise SetupError(f"Column {found.label} of {name} is empty. Pass another --label.")
    rows, header = rows[kept].set_axis(range(len(kept)), axis=1), [header[place] for place in kept]
    return Table(name, header, rows, kept.index(found.label), index, write, lines, separator, found.named)


def _label_among(names: Sequence[str], label: str | None) -> int | None:
    places = [place for name in ([label] if label else _USUAL_LABELS) if (place := find(name, names)) is not None]
    return places[0] if len(places) == 1 else None
