"""Tells what each column of a table holds."""

import os
import re
from collections import Counter
from collections.abc import Sequence
from enum import StrEnum
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from PIL.Image import Image

from lightning_bilevel.data.class_names import plain
from lightning_bilevel.data.listing import is_image
from lightning_bilevel.errors import SetupError, quoted
from lightning_bilevel.labels.cleaning import cells
from lightning_bilevel.labels.reweighting.groups import FOLDS

LARGEST_CELL = 10_000_000
"""Characters."""
_NEARLY_ALL = 0.9
_FEW_VALUES, _SAMPLE = 20, 50
_GAP_WORDS = 3
"""Beside many different numbers, so few different words stand for gaps, however often they occur."""
_SENTENCE = 25
"""Characters."""
_IDENTIFIER = re.compile(r"(?i:(^|[\W_])(id|uuid|guid|key)$|^id[\W_])|[a-z]I[dD]$")
_COUNTER = re.compile(r"^#?$|(^|[\W_])(index|idx|row|no|nr|number|unnamed: \d+)\.?$", re.IGNORECASE)
"""Such a name stands for an identifier only if no cell repeats."""


class Role(StrEnum):
    NUMBERS, CATEGORIES, TEXT = "Numbers", "Categories", "Text"
    VECTORS, IMAGES, GROUPS = "Vectors", "Images", "Groups"


class Column(NamedTuple):
    """Attributes:
    values: Its distinct cells in `plain` spelling. A column of a numeric type has `parsed` instead.
    spellings: The same as they are first written.
    codes: Each row's place among them, or -1 for a gap.
    written: The same for its cells as they are written, where "a" is not "A" and "NA" is no gap.
    vectors: For a column of those, a row for each. A gap is NaN.
    is_categorical: Whether its type says so.
    """

    name: str
    values: list[str]
    spellings: list[str]
    codes: NDArray[np.int64]
    written: NDArray[np.int64] | None = None
    parsed: NDArray[np.float64] | None = None
    vectors: NDArray[np.floating[Any]] | None = None
    is_categorical: bool = False

    @staticmethod
    def of(name: str, cells_: Any) -> "Column":
        column = pd.Series(cells_).infer_objects()
        if column.dtype.kind in "fiu":
            numbers = column.to_numpy("float64", na_value=np.nan)
            codes, distinct = pd.factorize(np.where(np.isfinite(numbers), numbers, np.nan))
            return Column(name, [], [], codes, parsed=distinct)
        if any(map(_is_media, column.dropna().iloc[:_SAMPLE])):
            raise SetupError(
                f"The column {quoted(name)} holds images or other files in its cells. Save them as files and put "
                "their paths there, or pass that column to --ignore."
            )
        if (vectors := _vectors(name, column)) is not None:
            return Column(name, [], [], np.arange(len(column)), vectors=vectors)
        codes, distinct = pd.factorize(np.array([cells.text_of(cell) for cell in column.tolist()], dtype=object))
        if (longest := max(map(len, distinct))) > LARGEST_CELL:
            raise SetupError(f"{quoted(name)} has a cell of {longest:,} characters. The limit is {LARGEST_CELL:,}.")
        places: dict[str, int] = {}
        merged, spellings = [], list[str]()
        for cell in distinct:
            merged.append(-1 if cells.is_gap(value := plain(cell)) else places.setdefault(value, len(places)))
            if len(places) > len(spellings):
                spellings.append(cell)
        return Column(
            name, list(places), spellings, np.array(merged)[codes], codes, is_categorical=column.dtype == "category"
        )

    def fraction(self, marked: Sequence[bool] | NDArray[np.bool_]) -> float:
        """The fraction of the filled cells that are marked, given a mark for each distinct one."""
        return float(np.asarray(marked)[self.codes[self.codes >= 0]].mean())

    def numbers(self, decimal: str) -> NDArray[np.float64] | None:
        """Each distinct cell's value, if it is a column of numbers. `decimal` decides where either mark would do."""
        best, most, values = self.parsed, 0.0, cells.without_unit(self.values)
        for mark in () if self.is_categorical else (decimal, ".,".replace(decimal, "")):
            if most < 1 and not all(np.isnan(cells.number(value, mark)) for value in values[:_SAMPLE]):
                found = np.array([cells.number(value, mark) for value in values])
                words, fraction = int(np.isnan(found).sum()), self.fraction(~np.isnan(found))
                few_words = words <= max(_GAP_WORDS, len(found) / 20) and 6 * words <= len(found)
                if fraction > most and (fraction >= _NEARLY_ALL or few_words):
                    best, most = found, fraction
        return best

    def paths(self, folders: Sequence[Path]) -> list[Path] | None:
        """For each distinct cell, if they name images that are there, from one of the folders."""
        names = [spelling.replace("\\", "/") for spelling in self.spellings]
        if not names or self.fraction([len(name) < 4096 and is_image(name) for name in names]) < _NEARLY_ALL:
            return None
        sample = names[:: max(len(names) // _SAMPLE, 1)]
        found = {folder: sum(os.path.isfile(folder / name) for name in sample) for folder in folders}
        home = max(found, key=found.__getitem__)
        return [home / name for name in names] if found[home] else []


def _is_media(cell: Any) -> bool:
    """Also as Hugging Face stores an image or a sound. Short bytes may be an identifier."""
    if isinstance(cell, bytes):
        return len(cell) > _SAMPLE and b"\0" in cell
    return isinstance(cell, Image) or (isinstance(cell, dict) and "bytes" in cell and "path" in cell)


def _vectors(name: str, column: "pd.Series[Any]") -> NDArray[np.floating[Any]] | None:
    sample = [cell for cell in column.dropna().iloc[:_SAMPLE] if not isinstance(cell, str) or cell.strip()]
    if sum(isinstance(cell, str) and bool(re.match(r"\[[-+.\de\s,]+\.\.\.", cell[:200])) for cell in sample) > 1:
        raise SetupError(
            f"The vectors in {quoted(name)} were saved cut short, with '...' in them. Save them as lists, or as "
            "Parquet, or pass that column to --ignore."
        )
    lengths = Counter(len(found) for cell in sample if (found := cells.vector(cell)) is not None)
    if not lengths or (usual := lengths.most_common(1)[0])[1] < _NEARLY_ALL * len(sample) or not usual[0]:
        return None
    vectors = np.full((len(column), usual[0]), np.nan, dtype=np.float32)
    for row, cell in enumerate(column):
        if (found := cells.vector(cell)) is not None and len(found) == usual[0]:
            vectors[row] = found
    return vectors


def decimal_mark(columns: Sequence[Column], separator: str) -> str:
    """By the cells that only one mark can read. Without any, a semicolon between cells speaks for the comma."""
    votes = Counter({"," if separator == ";" else ".": 1})
    for value in (value for column in columns for value in column.values[:100]):
        if len(marks := [mark for mark in ".," if not np.isnan(cells.number(value, mark))]) == 1:
            votes[marks[0]] += 2
    return votes.most_common(1)[0][0]


def role_of(column: Column, numbers: NDArray[np.float64] | None, labels: NDArray[np.int64]) -> str:
    """A `Role`, or why it is left out. Images are told by `Column.paths`."""
    if column.vectors is not None:
        return Role.VECTORS
    filled = column.codes >= 0
    distinct, own = int(column.codes.max()) + 1, labels[filled]
    if len(np.unique(column.codes)) < 2:
        return "Left out as constant"
    pairs = np.unique(column.codes[filled] * (labels.max() + 1) + own)
    if 1 < distinct == len(np.unique(own)) == len(pairs) and (filled.all() or filled.sum() >= _FEW_VALUES):
        return "Left out as a copy of the label"
    if numbers is None and column.fraction([cells.is_date(value) for value in column.values]) >= _NEARLY_ALL:
        return "Left out as dates"
    wordy = column.values and column.fraction([len(value) >= _SENTENCE for value in column.values]) > 0.5
    named = bool(_IDENTIFIER.search(column.name))
    is_code = _is_code(column, numbers) or (named and numbers is None and not wordy)
    if is_code and distinct >= _NEARLY_ALL * filled.sum():
        if named or numbers is None or _COUNTER.search(column.name) or _counts_up(numbers[~np.isnan(numbers)]):
            return "Left out as identifiers"
    elif is_code and (named or numbers is None):
        # As a category, a column whose rows share their label could only vouch for that label.
        vouches = len(pairs) <= distinct / (_NEARLY_ALL if named else 1)
        many = distinct > max(_FEW_VALUES, FOLDS * len(np.unique(own)))
        if many and (vouches or (named and distinct > filled.sum() / 10)):
            return Role.GROUPS
    if numbers is not None:
        return Role.NUMBERS
    varied = distinct > filled.sum() / 5
    is_text = (wordy and varied) or (distinct > _FEW_VALUES and (wordy or varied))
    return Role.TEXT if is_text and not is_code else Role.CATEGORIES


def _is_code(column: Column, numbers: NDArray[np.float64] | None) -> bool:
    """Whether its cells could be identifiers: whole numbers, or such as "p17", "patient 17" or an address."""
    if numbers is not None:
        return bool((np.nan_to_num(numbers) % 1 == 0).all())
    if column.fraction([bool(re.fullmatch(r"[!-~]+( #?\d+)?", value)) for value in column.values]) < _NEARLY_ALL:
        return False
    marked = column.fraction([bool(re.search(r"[\d@/]", value)) for value in column.values]) > 0.5
    return marked or bool(_IDENTIFIER.search(column.name) or _COUNTER.search(column.name))


def _counts_up(numbers: NDArray[np.float64]) -> bool:
    """In whatever order the rows are, a counter leaves few numbers out."""
    return bool(len(numbers) >= _FEW_VALUES and np.ptp(numbers) < 1.5 * len(numbers))
