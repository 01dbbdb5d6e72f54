"""Changes labels and drops rows in the XML of a workbook's sheet."""

import re
from bisect import bisect_left, bisect_right
from copy import deepcopy
from typing import Any

from lightning_bilevel.errors import SetupError
from lightning_bilevel.labels.cleaning.extras import library
from lightning_bilevel.labels.cleaning.table import Changes

_RANGE = re.compile(r"([A-Z]*)(\d+)(?::([A-Z]+)(\d+))?")
_IN_ROWS = ("dimension", "row", "c", "f", "hyperlink", "mergeCell")
_OVER_ROWS = ("conditionalFormatting", "dataValidation", "table", "autoFilter", "sortState", "sortCondition")


def change_rows(sheet: Any, changes: Changes, column: int) -> None:
    """`changes` are by the rows' numbers. Some programs leave out the addresses, which then count up."""
    _unshare_formulas(sheet)
    letter, rows, line = library("openpyxl.utils").get_column_letter(column + 1), {}, 0
    for row in sheet.iterfind("{*}sheetData/{*}row"):
        rows[line := int(row.get("r", line + 1))] = row
        row.set("r", str(line))

    def label(line: int) -> Any:
        return (rows[line].xpath(f"*[@r='{letter}{line}']") or [rows[line][column]])[0]

    donors = {change: deepcopy(label(change)) for change in set(changes.values()) if isinstance(change, int)}
    for line, change in changes.items():
        namespace = (cell := label(line)).tag.removesuffix("c")
        if change is None:
            rows[line].getparent().remove(rows[line])
        elif isinstance(change, int):
            cell[:] = [deepcopy(part) for part in donors[change] if part.tag != f"{namespace}f"]
            cell.set("t", donors[change].get("t", "n"))
        else:
            cell[:] = [cell.makeelement(f"{namespace}is")]
            library("lxml.etree").SubElement(cell[0], f"{namespace}t").text = change
            cell.set("t", "inlineStr")


def _unshare_formulas(sheet: Any) -> None:
    """Excel writes a formula that was filled down in its first cell alone, which may be about to go."""
    translator, firsts = library("openpyxl.formula.translate").Translator, {}
    for formula in sheet.findall(".//{*}f[@t='shared']"):
        if formula.text:
            firsts[formula.get("si")] = translator(f"={formula.text}", formula.getparent().get("r"))
        formula.text = firsts[formula.get("si")].translate_formula(formula.getparent().get("r"))[1:]
        formula.attrib.clear()


def follow_rows(tree: Any, dropped: list[int], fixed: bool) -> None:
    """Rows, cells, links, merged cells, rules and filters move up, unless `fixed`. Those of dropped rows alone go."""

    def moved(span: re.Match[str]) -> str:
        first, last = int(span[2]), int(span[4] or span[2])
        top, bottom = first - bisect_left(dropped, first), last - bisect_right(dropped, last)
        if top > bottom:
            return ""
        return span[0] if fixed else f"{span[1]}{top}" + (f":{span[3]}{bottom}" if span[3] else "")

    for element in list(tree.iter(*(f"{{*}}{tag}" for tag in (*_IN_ROWS, *_OVER_ROWS)))):
        for name in {"r", "ref", "sqref"}.intersection(element.attrib):
            old, parent = element.get(name), element.getparent()
            element.set(name, new := " ".join(_RANGE.sub(moved, old).split()))
            if not new:
                parent.remove(element)
                parent.attrib.pop("count", None)
                if not len(parent):  # Excel takes an empty list for damage.
                    parent.getparent().remove(parent)
            elif element.tag.endswith(("}mergeCell", "}f")) and not _RANGE.sub(moved, old.partition(":")[0]):
                raise SetupError(
                    f"No copy was written, since the merged cells or the array formula {old} would lose their content "
                    "with their first row. Give each row a cell of its own, or keep that row."
                )
