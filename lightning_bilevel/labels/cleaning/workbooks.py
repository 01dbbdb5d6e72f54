"""An Excel workbook. Its first sheet that has the label is the table."""

import io
import logging
import re
from functools import partial
from pathlib import Path
from zipfile import ZIP_DEFLATED, ZipFile

import pandas as pd

from lightning_bilevel.errors import SetupError, quoted
from lightning_bilevel.labels.cleaning import worksheets
from lightning_bilevel.labels.cleaning.extras import library
from lightning_bilevel.labels.cleaning.header import FIRST_ROWS, find_header, no_header, of_grid
from lightning_bilevel.labels.cleaning.table import Changes, Table

log = logging.getLogger(__name__)

_POINTS_AT_CELLS = re.compile(
    rb'<(\w+:)?(f|drawing|legacyDrawing|worksheetSource)[ />]| location="'
    rb'|<(\w+:)?(formula\d?|definedName(?![^>]*"_xlnm))\b[^<]*>[^<]*[A-Z]\$?\d'
)
"""Formulas, pictures, notes, pivot tables, inner links, and rules or names with a reference."""
_INDEXES = ("[Content_Types].xml", "xl/_rels/workbook.xml.rels", "xl/workbook.xml")


def read_workbook(path: Path, label: str | None, named: bool | None) -> Table:
    library("openpyxl")
    try:
        sheets = pd.read_excel(path, sheet_name=None, header=None, dtype=object, na_filter=False, engine="openpyxl")
    except Exception as error:  # The zip and XML readers have errors of their own.
        raise SetupError(f"{path} is a zip archive, but no Excel workbook that can be read: {error}") from error
    heads = {title: sheet[:FIRST_ROWS].to_numpy().tolist() for title, sheet in sheets.items()}
    if not (headers := {title: found for title, rows in heads.items() if (found := find_header(rows, label, named))}):
        raise no_header(str(path), label, heads.values())
    title, found = max(headers.items(), key=lambda header: header[1].named)
    if len(sheets) > 1:
        log.info("Reading the sheet %s of %s.", quoted(title), path)
    lines = range(found.row + 1, len(sheets[title]) + 1)
    write = partial(_write, path, title, lines[int(found.named) :], found.label)
    return of_grid(str(path), sheets[title][found.row :], found, lines, write)


def _write(path: Path, title: str, lines: range, column: int, changes: Changes, target: Path) -> None:
    """Only the sheet's XML is edited. Saving with openpyxl would lose formulas' values, charts and digits."""
    etree, raw = library("lxml.etree"), io.BytesIO(path.read_bytes())
    own = library("openpyxl").load_workbook(raw, read_only=True)[title]._worksheet_path
    with ZipFile(raw) as archive:  # The chain lists cells that may go. A spreadsheet makes it anew.
        parts = {name: archive.read(name) for name in archive.namelist() if name != "xl/calcChain.xml"}
    if fixed := any(_POINTS_AT_CELLS.search(part) for name, part in parts.items() if name.endswith(".xml")):
        message = "Formulas or the like point at cells of %s, so dropped rows are left empty, and formulas keep their "
        log.warning(message + "values until a spreadsheet opens the copy.", path)
    links = parts.get(own.replace("worksheets/", "worksheets/_rels/") + ".rels", b"")
    tables = [f"xl/{name.decode()}" for name in re.findall(rb'tables/[^"]+', links)]
    parser = etree.XMLParser(resolve_entities=False, huge_tree=True)
    trees = {name: etree.fromstring(parts[name], parser) for name in (own, *tables, *_INDEXES) if name in parts}
    by_line = {lines[row]: lines[change] if isinstance(change, int) else change for row, change in changes.items()}
    worksheets.change_rows(trees[own], by_line, column)
    for name, tree in trees.items():
        worksheets.follow_rows(tree, sorted(line for line in by_line if by_line[line] is None), fixed)
        for entry in tree.xpath("*[@*[contains(., 'calcChain.xml')]]"):
            tree.remove(entry)
        for settings in tree.iter("{*}calcPr"):
            settings.set("fullCalcOnLoad", "1")
        parts[name] = etree.tostring(tree, encoding="UTF-8")
    with ZipFile(target, "w", ZIP_DEFLATED) as archive:
        for name, part in parts.items():
            archive.writestr(name, part)
