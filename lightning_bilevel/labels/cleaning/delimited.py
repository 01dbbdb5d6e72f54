"""A CSV file as people save it: any separator, a title above the header, empty rows, bare quotes."""

import csv
import io
import logging
import re
from collections import Counter
from functools import partial
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lightning_bilevel.errors import SetupError, quoted
from lightning_bilevel.labels.cleaning.table import (
    FIRST_ROWS,
    Changes,
    Header,
    Table,
    find_header,
    full_rows,
    no_label,
    of_grid,
)
from lightning_bilevel.labels.cleaning.text_files import Text

log = logging.getLogger(__name__)

_SEPARATORS = ",;\t|"
_SNIFFED, _SPARE = 2**20, 16
"""The characters in which the header is looked for, and the empty cells that a row may have past its end."""


class Dialect(NamedTuple):
    separator: str
    quoting: bool
    """False where a quote is a character like any other."""

    def fields(self, record: str) -> list[tuple[int, int]]:
        """Where each cell of one row begins and ends."""
        enclosed = r'(?: *"[^"]*(?:""[^"]*)*")?' * self.quoting
        field, spans, at = re.compile(rf"{enclosed}[^{re.escape(self.separator)}\r\n]*"), [], 0
        while at == 0 or record[at - 1 : at] == self.separator:
            spans.append(field.match(record, at).span())  # type: ignore[union-attr]
            at = spans[-1][1] + 1
        return spans


def read_delimited(name: str, text: Text, label: str | None, named: bool | None) -> Table:
    lines = text.bare_lines()
    separator, start, width, found = _sniff(name, lines, label, named)
    body = lines[start:]
    # Rows that are whole without their quotes are read so. A stray quote would join them into one.
    dialect = Dialect(separator, any(line.count(separator) != width - 1 for line in body if line.strip()))
    grid = _parse(name, body, dialect, width, start)
    heights = np.ones(len(grid), dtype=np.int64)
    if len(grid) < len(body):
        heights += sum(column.str.count("\n").to_numpy() for _, column in grid.items())
    starts = start + np.cumsum(heights) - heights
    _check(name, grid, lines, starts, heights, dialect, width)
    is_row = np.array([bool(lines[line].strip(" \t".replace(separator, ""))) for line in starts])  # As for pandas.
    grid, starts, heights = grid.iloc[is_row, :width], starts[is_row], heights[is_row]
    grid = grid.apply(lambda column: column.str.strip() if dialect.quoting else _unquoted(column))
    spans = list(zip(starts.tolist(), heights.tolist(), strict=True))[int(found.named) :]
    rewrite = partial(_rewrite, text, dialect, spans, found.label)
    return of_grid(name, grid, found, (starts + 1).tolist(), rewrite=rewrite, separator=separator)


def _sniff(name: str, lines: list[str], label: str | None, named: bool | None) -> tuple[str, int, int, Header]:
    """The separator, the line on which the table starts, its width, and its header."""
    head, found, widest = "\n".join(lines[: 20 * FIRST_ROWS])[:_SNIFFED], [], [""]
    limit = csv.field_size_limit(max(_SNIFFED + 1, csv.field_size_limit()))
    try:
        for separator in _SEPARATORS:
            reader, ends, rows = csv.reader(io.StringIO(head), delimiter=separator, skipinitialspace=True), [0], []
            for row in islice(reader, FIRST_ROWS):
                rows.append([cell.strip() for cell in row])
                ends.append(reader.line_num)
            widest = max(widest, next((rows[place] for place in full_rows(rows)), []), key=len)
            if header := find_header(rows, label, named):
                width = len(rows[header.row])
                rank = (header.named, Counter(map(len, rows))[width], width)
                found.append((rank, (separator, ends[header.row], width, header)))
    finally:
        csv.field_size_limit(limit)
    if not found:
        raise no_label(name, label, widest)
    return max(found, key=lambda candidate: candidate[0])[1]


def _parse(name: str, body: list[str], dialect: Dialect, width: int, start: int) -> pd.DataFrame:
    """A row for each record, the blank lines too. A first row of our own makes room for longer ones."""
    spare = _SPARE * any(line.count(dialect.separator) >= width for line in body)
    stream = io.StringIO("\n".join([dialect.separator * (width + spare), *body, ""]))
    try:
        grid = pd.read_csv(
            stream,
            sep=dialect.separator,
            header=None,
            dtype=str,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=True,
            quoting=csv.QUOTE_MINIMAL if dialect.quoting else csv.QUOTE_NONE,
        )
    except pd.errors.ParserError as error:
        if where := re.search(r"EOF inside string starting at row (\d+)", str(error)):
            raise _open_quote(name, start + int(where[1])) from error
        if where := re.search(r"in line (\d+), saw (\d+)", str(error)):
            raise _too_long(name, start + int(where[1]) - 1, int(where[2]), width, dialect) from error
        raise SetupError(f"{name} cannot be read as a table: {error}") from error
    return grid.iloc[1:].fillna("")


def _check(
    name: str,
    grid: pd.DataFrame,
    lines: list[str],
    starts: np.ndarray,
    heights: np.ndarray,
    dialect: Dialect,
    width: int,
) -> None:
    def cells_of(row: Any) -> list[str]:
        record = "\n".join(lines[starts[row] : starts[row] + heights[row]])
        return [record[begin:end].strip() for begin, end in dialect.fields(record)]

    for row in np.flatnonzero(heights > 1):
        if any("\n" in cell and not cell.endswith('"') for cell in cells_of(row)):
            raise _open_quote(name, starts[row] + 1)
    for row in np.flatnonzero((grid.iloc[:, width:].map(str.strip) != "").any(axis=1)):
        raise _too_long(name, starts[row] + 1, len(cells_of(row)), width, dialect)
    if short := [row for row in np.flatnonzero(grid[width - 1] == "") if 1 < len(cells_of(row)) < width]:
        message = "%d rows of %s end early, first on line %d. The rest of each is a gap."
        log.warning(message, len(short), name, starts[short[0]] + 1)


def _open_quote(name: str, line: int) -> SetupError:
    return SetupError(
        f"The row on line {line} of {name} has a quote that does not close at the end of its cell. Close it, and "
        'write "" for a quote inside a cell.'
    )


def _too_long(name: str, line: int, count: int, width: int, dialect: Dialect) -> SetupError:
    return SetupError(
        f"Line {line} of {name} has {count} cells, and the header has {width}. Put quotes around any cell that holds "
        f"a {quoted(dialect.separator)}."
    )


def _unquoted(column: "pd.Series[str]") -> "pd.Series[str]":
    column = column.str.strip()
    enclosed = column.str.startswith('"') & column.str.endswith('"') & (column.str.len() > 1)
    return column.mask(enclosed, column.str[1:-1].str.replace('""', '"').str.strip()) if enclosed.any() else column


def _rewrite(text: Text, dialect: Dialect, spans: list[tuple[int, int]], column: int, changes: Changes) -> bytes:
    """Every byte but those of the changed labels and the dropped rows stays."""

    def pieces(row: int) -> tuple[str, str, str]:
        start, height = spans[row]
        record = "".join(text.lines[start : start + height]).removeprefix("\ufeff")
        begin, end = dialect.fields(record)[column]
        return record[:begin], record[begin:end], record[end:]

    lines = list(text.lines)
    for row, change in changes.items():
        (start, height), (before, _, after) = spans[row], pieces(row)
        label = pieces(change)[1] if isinstance(change, int) else '"{}"'.format(str(change).replace('"', '""'))
        record = "\ufeff" * lines[start].startswith("\ufeff") + (before + label + after) * (change is not None)
        lines[start : start + height] = [record] + [""] * (height - 1)
    return text.encode(lines)
