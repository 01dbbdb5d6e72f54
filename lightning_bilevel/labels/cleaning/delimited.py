"""A CSV file as people save it: any separator, a title above the header, empty rows, bare quotes."""

import csv
import logging
from collections import Counter
from collections.abc import Iterator
from functools import partial
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from lightning_bilevel.errors import SetupError, quoted
from lightning_bilevel.labels.cleaning.header import FIRST_ROWS, find_header, no_header, of_grid
from lightning_bilevel.labels.cleaning.table import Changes, Table
from lightning_bilevel.labels.cleaning.text_files import Text

log = logging.getLogger(__name__)

_SEPARATORS = ",;\t|"


class CsvRow(NamedTuple):
    """One row, which stands on some of the text's `lines`."""

    cells: list[str]
    lines: slice

    def around(self, column: int, lines: list[str], separator: str) -> tuple[str, str, str]:
        """What comes before a cell, the cell as it is written, and the rest. `cells` tell which separators count."""
        text = "".join(lines[self.lines])
        pieces = text.rstrip("\r\n\0\x1a").split(separator)
        first = column + "".join(self.cells[:column]).count(separator)
        begin = first + sum(map(len, pieces[:first]))
        cell = separator.join(pieces[first : first + 1 + self.cells[column].count(separator)])
        return text[:begin], cell, text[begin + len(cell) :]


def read_delimited(name: str, text: Text, label: str | None, named: bool | None) -> Table:
    lines = text.bare_lines()
    csv.field_size_limit(max(csv.field_size_limit(), min(sum(map(len, text.lines)) + 1, 2**31 - 1)))
    heads = {separator: list(islice(_records(lines, 0, separator), FIRST_ROWS)) for separator in _SEPARATORS}
    grids = {separator: [record.cells for record in head] for separator, head in heads.items()}
    if not (headers := {key: found for key, rows in grids.items() if (found := find_header(rows, label, named))}):
        raise no_header(name, label, grids.values())

    def fit(separator: str) -> tuple[bool, int, int]:
        width = len(grids[separator][headers[separator].row])
        return headers[separator].named, Counter(map(len, grids[separator]))[width], width

    separator = max(headers, key=fit)
    found, first = headers[separator], heads[separator][headers[separator].row]
    start, width = first.lines.start, len(first.cells)
    # Rows that are whole without their quotes are read so. A stray quote would join them into one.
    quoting = any(line.count(separator) != width - 1 for line in lines[start:] if line.strip())
    records = list(_records(lines, start, separator, quoting))
    _check(name, records, lines, separator, width)
    grid = pd.DataFrame([[*map(str.strip, record.cells), *[""] * width][:width] for record in records], dtype=object)
    write = partial(_write, text, separator, records[int(found.named) :], found.label)
    return of_grid(name, grid, found, [record.lines.start + 1 for record in records], write, separator)


def _records(lines: list[str], start: int, separator: str, quoting: bool = True) -> Iterator[CsvRow]:
    """Blank lines are no rows, as for pandas."""
    ended, mode = (f"{line}\n" for line in lines[start:]), csv.QUOTE_MINIMAL if quoting else csv.QUOTE_NONE
    reader, begin = csv.reader(ended, delimiter=separator, skipinitialspace=True, quoting=mode), start  # type: ignore[arg-type]
    for cells in reader:
        span = slice(begin, begin := start + reader.line_num)
        if lines[span.start].strip(" \t".replace(separator, "")):
            yield CsvRow(cells if quoting else list(map(_unquoted, cells)), span)


def _unquoted(cell: str) -> str:
    return bare[1:-1].replace('""', '"') if len(bare := cell.strip()) > 1 and bare[0] == bare[-1] == '"' else cell


def _check(name: str, records: list[CsvRow], lines: list[str], separator: str, width: int) -> None:
    for record in records:
        line, broken = record.lines.start + 1, (place for place, cell in enumerate(record.cells) if "\n" in cell)
        if not all(record.around(place, lines, separator)[1].strip().endswith('"') for place in broken):
            raise SetupError(
                f"The row on line {line} of {name} has a quote that does not close at the end of its cell. Close it, "
                'and write "" for a quote inside a cell.'
            )
        if "".join(record.cells[width:]).strip():
            raise SetupError(
                f"Line {line} of {name} has {len(record.cells)} cells, and the header has {width}. Put quotes around "
                f"any cell that holds a {quoted(separator)}."
            )
    if short := [record.lines.start + 1 for record in records if 1 < len(record.cells) < width]:
        log.warning("%d rows of %s end early, first on line %d. The rest of each is a gap.", len(short), name, short[0])


def _write(text: Text, separator: str, records: list[CsvRow], column: int, changes: Changes, target: Path) -> None:
    """Every byte but those of the changed labels and the dropped rows stays."""
    lines = list(text.lines)
    for row, change in changes.items():
        span, (before, _, after) = records[row].lines, records[row].around(column, text.lines, separator)
        lines[span] = [""] * (span.stop - span.start)
        if isinstance(change, int):
            lines[span.start] = before + records[change].around(column, text.lines, separator)[1] + after
        elif change is not None:
            lines[span.start] = before + '"' + change.replace('"', '""') + '"' + after
    text.write(lines, target)
