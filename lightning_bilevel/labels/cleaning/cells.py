"""What the text of a cell stands for: a gap, a number, a vector or a date."""

import math
import re
from statistics import mode
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from torch import Tensor

_SHORTEST_BARE = 6
"""Fewer numbers without brackets may be one number with marks between its thousands."""
_LONGEST = 100
"""No number or date has more characters."""
GAPS = frozenset(["", "?", "-", "--", "–", "—", ".", "na", "n/a", "n.a.", "nan", "null", "none", "<na>", "\\n"])
_SPREADSHEET_ERROR = re.compile(r"#(n/a|div/0!|value!|ref!|num!|name\?|null!)")
_DRESSING = re.compile(r"[\s'’$€£¥₹%]|^=|\"|^(usd|eur|gbp|chf)|(usd|eur|gbp|chf)$")
_NUMBERS = {
    decimal: re.compile(
        rf"[+-]?(([1-9]\d{{0,2}}([{group}]\d{{2,3}})*[{group}]\d{{3}}|\d+)([{decimal}]\d*)?|[{decimal}]\d+)(e[+-]?\d+)?"
    )
    for decimal, group in ((".", ","), (",", "."))
}
_DURATION = re.compile(r"(-?\d+ days?,? \+?)?\d+:\d\d(:\d\d(\.\d+)?)?|p\d+dt[\d.hms]+")
_QUANTITY = re.compile(r"[-+]?[\d.,]++(?!e[-+]?\d)( ?°?[^\W\d_][\w/]{0,9})")
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DATE = re.compile(
    rf"([a-z]+,? )?(\d{{4}}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.]\d{{2,4}}|\d\d?[a-z.]*[- ]{_MONTH}[- ,]+\d{{2,4}}"
    rf"|{_MONTH} \d\d?[a-z]*,? \d{{4}})([t ,]+\d\d?:[\d:.]+ ?[a-z]* ?[-+\d:]*)?"
)


def text_of(cell: Any) -> str:
    """A cell of any type as a CSV file would hold it."""
    if isinstance(cell, str):
        return cell.strip()
    if isinstance(cell, np.ndarray):
        return str(cell.tolist())
    return "" if cell is None or (pd.api.types.is_scalar(cell) and pd.isna(cell)) else str(cell)


def vector(cell: Any) -> NDArray[np.float64] | None:
    """A list or an array of numbers, or the text of one."""
    if isinstance(cell, str):
        words = re.split(r"[\s,;]+", (bare := cell.strip()).strip("[](){} \n"))
        cell = words if len(words) >= (2 if bare[:1] in "[({" else _SHORTEST_BARE) else None
    if not isinstance(cell, list | tuple | np.ndarray | Tensor):
        return None
    try:
        return np.asarray(cell, dtype=np.float64).ravel()
    except (ValueError, TypeError):
        return None


def is_gap(cell: str) -> bool:
    """For a cell in `plain` spelling, like the others here."""
    return cell in GAPS or (cell[0] == "#" and bool(_SPREADSHEET_ERROR.fullmatch(cell)))


def is_filled(cell: Any) -> bool:
    """For a cell of any type."""
    return cell.size > 0 if isinstance(cell, np.ndarray) else bool(text_of(cell))


def is_date(cell: str) -> bool:
    return len(cell) <= _LONGEST and bool(_DATE.fullmatch(cell))


def without_unit(values: list[str]) -> list[str]:
    """The cells, less the commonest unit that follows a number, as in "39.1 mm"."""
    units = [found[1] for cell in values if (found := _QUANTITY.fullmatch(cell))]
    unit = mode(units or [""])
    return [cell.removesuffix(unit) for cell in values]


def number(cell: str, decimal: str) -> float:
    """With `decimal` as the point and the other mark between thousands. A duration is in seconds. Else NaN."""
    if len(cell) > _LONGEST:
        return math.nan
    if not _NUMBERS[decimal].fullmatch(cell):
        if _DURATION.fullmatch(cell):
            spelled = f"{cell}:00" if cell.count(":") == 1 else cell.upper() if cell[0] == "p" else cell
            return float(pd.to_timedelta(spelled, errors="coerce") / pd.Timedelta(seconds=1))
        cell = _DRESSING.sub("", cell).replace("−", "-")
        if cell.endswith("-") or (cell.startswith("(") and cell.endswith(")")):
            cell = "-" + cell.strip("()-")
        if not _NUMBERS[decimal].fullmatch(cell):
            return math.nan
    value = float(cell.replace(",", "") if decimal == "." else cell.replace(".", "").replace(",", "."))
    return value if math.isfinite(value) else math.nan
