"""What the text of a cell stands for: a gap, a number or a date."""

import math
import re

GAPS = frozenset(["", "?", "-", "--", "–", "—", ".", "na", "n/a", "n.a.", "nan", "null", "none", "<na>", "\\n"])
_SPREADSHEET_ERROR = re.compile(r"#(n/a|div/0!|value!|ref!|num!|name\?|null!)")
_DRESSING = re.compile(r"[\s'’$€£¥₹%]|^=|\"|^(usd|eur|gbp|chf)|(usd|eur|gbp|chf)$")
_NUMBERS = {
    decimal: re.compile(
        rf"[+-]?(([1-9]\d{{0,2}}([{group}]\d{{2,3}})*[{group}]\d{{3}}|\d+)([{decimal}]\d*)?|[{decimal}]\d+)(e[+-]?\d+)?"
    )
    for decimal, group in ((".", ","), (",", "."))
}
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DATE = re.compile(
    rf"([a-z]+,? )?(\d{{4}}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.]\d{{2,4}}|\d\d?[a-z.]*[- ]{_MONTH}[- ,]+\d{{2,4}}"
    rf"|{_MONTH} \d\d?[a-z]*,? \d{{4}})([t ,]+\d\d?:[\d:.]+ ?[a-z]* ?[-+\d:]*)?"
)


def is_gap(cell: str) -> bool:
    """For a cell in `plain` spelling, like the others here."""
    return cell in GAPS or (cell[0] == "#" and bool(_SPREADSHEET_ERROR.fullmatch(cell)))


def is_date(cell: str) -> bool:
    return bool(_DATE.fullmatch(cell))


def number(cell: str, decimal: str) -> float:
    """With `decimal` as the point and the other mark between thousands. NaN if it is no finite number."""
    if not _NUMBERS[decimal].fullmatch(cell):
        cell = _DRESSING.sub("", cell).replace("−", "-")
        if cell.endswith("-") or (cell.startswith("(") and cell.endswith(")")):
            cell = "-" + cell.strip("()-")
        if not _NUMBERS[decimal].fullmatch(cell):
            return math.nan
    value = float(cell.replace(",", "") if decimal == "." else cell.replace(".", "").replace(",", "."))
    return value if math.isfinite(value) else math.nan
