"""An Excel workbook. Its first sheet that has the label is the table."""

import io
import logging
from functools import partial
from pathlib import Path

import pandas as pd

from lightning_bilevel.errors import SetupError, quoted
from lightning_bilevel.labels.cleaning import cells
from lightning_bilevel.labels.cleaning.extras import library
from lightning_bilevel.labels.cleaning.table import (
    FIRST_ROWS,
    Changes,
    Table,
    find_header,
    full_rows,
    no_label,
    of_grid,
)

log = logging.getLogger(__name__)


def read_workbook(path: Path, label: str | None, named: bool | None) -> Table:
    library("openpyxl")
    try:
        sheets = pd.read_excel(path, sheet_name=None, header=None, dtype=object, na_filter=False, engine="openpyxl")
    except Exception as error:  # The zip and XML readers have errors of their own.
        raise SetupError(f"{path} is a zip archive, but no Excel workbook that can be read: {error}") from error
    heads = {
        title: [[cells.text_of(cell) for cell in row] for row in sheet[:FIRST_ROWS].to_numpy()]
        for title, sheet in sheets.items()
    }
    headers = [(title, found) for title, rows in heads.items() if (found := find_header(rows, label, named))]
    if not headers:
        first_rows = (rows[place] for rows in heads.values() for place in full_rows(rows)[:1])
        raise no_label(str(path), label, max(first_rows, key=len, default=[]))
    title, found = max(headers, key=lambda header: header[1].named)
    if len(sheets) > 1:
        log.info("Reading the sheet %s of %s.", quoted(title), path)
    lines = list(range(found.row + 1, len(sheets[title]) + 1))
    rewrite = partial(_rewrite, path, title, lines[int(found.named) :], found.label + 1)
    return of_grid(str(path), sheets[title][found.row :], found, lines, rewrite=rewrite)


def _rewrite(path: Path, title: str, lines: list[int], column: int, changes: Changes) -> bytes:
    """A formula's references would not follow deleted rows, so in a workbook with formulas a dropped row is emptied."""
    load = partial(library("openpyxl").load_workbook, keep_vba=path.suffix.lower() == ".xlsm", rich_text=True)
    book, shown = load(io.BytesIO(raw := path.read_bytes())), load(io.BytesIO(raw), data_only=True)[title]
    sheet, dropped = book[title], sorted((lines[row] for row in changes if changes[row] is None), reverse=True)
    has_formulas = any(cell.data_type == "f" for page in book.worksheets for row in page.rows for cell in row)
    for row, change in changes.items():
        cell = sheet.cell(lines[row], column)
        cell.value = shown.cell(lines[change], column).value if isinstance(change, int) else change
        cell.data_type = "s" if isinstance(cell.value, str) else cell.data_type
    for line in dropped:
        for cell in sheet[line]:
            cell.value = None
        if not has_formulas:
            sheet.delete_rows(line)
    if has_formulas:
        emptied = " The dropped rows are emptied, so that no reference moves." * bool(dropped)
        log.warning("The copy's formulas have no values until a spreadsheet opens and saves it.%s", emptied)
    book.save(stream := io.BytesIO())
    return stream.getvalue()
