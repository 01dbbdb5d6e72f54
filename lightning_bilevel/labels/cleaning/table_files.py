"""A CSV file as people save it: any separator, a title above the header, empty rows."""

import csv
import io
import logging
from collections import Counter
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

from lightning_bilevel.data.class_names import find, listing, plain
from lightning_bilevel.errors import SetupError, quoted
from lightning_bilevel.labels.cleaning.text_files import read_text

log = logging.getLogger(__name__)

_SEPARATORS = ",;\t|"
_USUAL_LABELS = ("label", "labels", "class", "target", "category")
_FIRST_ROWS = 200

Record = tuple[int, list[str]]
"""The line that a row starts on, and its cells."""


class Table(NamedTuple):
    """Each of `rows` has a cell for each name in `header`, and starts on its line of `lines`."""

    path: Path
    separator: str
    header: list[str]
    label: int
    rows: list[list[str]]
    lines: list[int]


def read_table(path: Path, label: str | None, encoding: str | None = None) -> Table:
    """The header is the first full row that names the label."""
    text = read_text(path, encoding)
    limit = csv.field_size_limit(max(len(text) + 1, csv.field_size_limit()))
    try:
        separator, (start, header), place = _find_header(text, label, path)
        records = _parse(text, separator, start, len(header), path)
    finally:
        csv.field_size_limit(limit)
    names = [plain(name) for name in header]
    if names.count(names[place]) > 1 and header.count(header[place]) > 1:
        raise SetupError(
            f"{path} has {names.count(names[place])} columns called {quoted(header[place])}. Rename the others."
        )
    records = [(line, cells) for line, cells in records if cells != header]
    if not records:
        raise SetupError(f"{path} has no rows under its header.")
    for line, cells in records:
        if any(cells[len(header) :]):
            raise SetupError(
                f"Line {line} of {path} has {len(cells)} cells, and the header has {len(header)}. Put quotes around "
                f"any cell that holds a {quoted(separator)}."
            )
    if short := [line for line, cells in records if 1 < len(cells) < len(header)]:
        log.warning("%d rows of %s end early, first on line %d. The rest of each is a gap.", len(short), path, short[0])
    kept = [
        i for i, name in enumerate(header) if name or any(cells[i : i + 1] not in ([], [""]) for _, cells in records)
    ]
    rows = [[cells[i] if i < len(cells) else "" for i in kept] for _, cells in records]
    return Table(path, separator, [header[i] for i in kept], kept.index(place), rows, [line for line, _ in records])


def _records(text: str, separator: str, start: int = 0, **dialect: Any) -> Iterator[Record]:
    """The rows after line `start` that are not empty."""
    lines = islice(io.StringIO(text, newline=""), start, None)
    reader, line = csv.reader(lines, delimiter=separator, skipinitialspace=True, **dialect), start + 1
    try:
        for row in reader:
            if any(cells := [cell.strip() for cell in row]):
                yield line, cells
            line = start + reader.line_num + 1
    except csv.Error as error:
        raise csv.Error(line) from error


def _find_header(text: str, label: str | None, path: Path) -> tuple[str, Record, int]:
    found, widest = [], [""]
    for separator in _SEPARATORS:
        records = list(islice(_records(text[: 2**20], separator), _FIRST_ROWS))
        widths = Counter(len(cells) for _, cells in records)
        filled = max(
            (sum(map(bool, cells)) for _, cells in records if widths[len(cells)] == max(widths.values())), default=0
        )
        full = [record for record in records if sum(map(bool, record[1])) >= max(2, filled / 2)]
        widest = max(widest, full[0][1] if full else [], key=len)
        for line, cells in full:
            places = [
                place for name in ([label] if label else _USUAL_LABELS) if (place := find(name, cells)) is not None
            ]
            if len(places) == 1:
                found.append((widths[len(cells)], separator, (line, cells), places[0]))
                break
    if found:
        return max(found, key=lambda candidate: candidate[0])[1:]
    if len(widest) < 2:
        raise SetupError(
            f"{path} has no header of two or more columns, separated by commas, semicolons, tabs or bars. It needs "
            "one for the label, and at least one to judge it by."
        )
    wanted = f"has no column {quoted(label)}" if label else "does not say which column is the label"
    raise SetupError(f"{path} {wanted}. Pass --label with one of {listing(widest, 30)}, or add a header row.")


def _parse(text: str, separator: str, start: int, width: int, path: Path) -> list[Record]:
    """The rows under the header. Loose quoting is taken only where it gives each row the header's width."""
    try:
        records = list(_records(text, separator, start - 1, strict=True))[1:]
    except csv.Error as error:
        records = list(_records(text, separator, start - 1, quoting=csv.QUOTE_NONE))[1:]
        if any(len(cells) != width for _, cells in records):
            raise SetupError(
                f"The row on line {error.args[0]} of {path} has a quote that does not close at the end of its cell. "
                'Close it, and write "" for a quote inside a cell.'
            ) from error
        records = [(line, [_unquoted(cell) for cell in cells]) for line, cells in records]
    return records


def _unquoted(cell: str) -> str:
    return cell[1:-1].strip() if len(cell) > 1 and cell[0] == cell[-1] == '"' else cell
