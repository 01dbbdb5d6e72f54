"""Tells what each column of a table holds."""

import os
import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from lightning_bilevel.data.class_names import plain
from lightning_bilevel.data.listing import is_image
from lightning_bilevel.errors import SetupError, quoted
from lightning_bilevel.labels.cleaning import cells
from lightning_bilevel.labels.cleaning.table import LARGEST_CELL

NUMBERS, CATEGORIES, TEXT, VECTORS, IMAGES = USED = ("Numbers", "Categories", "Text", "Vectors", "Images")
_NEARLY_ALL = 0.9
_FEW_VALUES, _SAMPLE = 20, 50
_GAP_WORDS = 3
"""Beside many different numbers, so few different words stand for gaps, however often they occur."""
_SENTENCE = 25
"""Characters."""
_IDENTIFIER = re.compile(
    r"(?i:^$|(^|[\W_])(id|uuid|guid|key|index|idx|row|no|nr|number|unnamed: \d+)\.?$|^id[\W_]|^#$)|[a-z]I[dD]$"
)


class Column(NamedTuple):
    """Attributes:
    values: Its distinct cells in `plain` spelling. A column of a numeric type has `parsed` instead.
    spellings: The same as they are first written.
    codes: Each row's place among them, or -1 for a gap.
    vectors: For a column of those, a row for each. A gap is NaN.
    is_categorical: Whether its type says so.
    """

    name: str
    values: list[str]
    spellings: list[str]
    codes: NDArray[np.int64]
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
        return Column(name, list(places), spellings, np.array(merged)[codes], is_categorical=column.dtype == "category")

    def fraction(self, marked: Sequence[bool] | NDArray[np.bool_]) -> float:
        """The fraction of the filled cells that are marked, given a mark for each distinct one."""
        return float(np.asarray(marked)[self.codes[self.codes >= 0]].mean())

    def numbers(self, decimal: str) -> NDArray[np.float64] | None:
        """Each distinct cell's value, if it is a column of numbers. `decimal` decides where either mark would do."""
        best, most = self.parsed, 0.0
        for mark in () if self.is_categorical else (decimal, ".,".replace(decimal, "")):
            if most < 1 and not all(np.isnan(cells.number(value, mark)) for value in self.values[:_SAMPLE]):
                found = np.array([cells.number(value, mark) for value in self.values])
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
    """One of `USED`, or why it is left out. Images are told by `Column.paths`."""
    if column.vectors is not None:
        return VECTORS
    filled = column.codes >= 0
    distinct, own = int(column.codes.max()) + 1, labels[filled]
    if len(np.unique(column.codes)) < 2:
        return "Left out as constant"
    pairs = np.unique(column.codes[filled] * (labels.max() + 1) + own)
    if 1 < distinct == len(np.unique(own)) == len(pairs) and (filled.all() or filled.sum() >= _FEW_VALUES):
        return "Left out as a copy of the label"
    if numbers is None and column.fraction([cells.is_date(value) for value in column.values]) >= _NEARLY_ALL:
        return "Left out as dates"
    if distinct >= _NEARLY_ALL * filled.sum() and _identifies(column, numbers):
        return "Left out as identifiers"
    if numbers is not None:
        return NUMBERS
    wordy = column.fraction([len(value) >= _SENTENCE for value in column.values]) > 0.5
    varied = distinct > filled.sum() / 5
    return TEXT if (wordy and varied) or (distinct > _FEW_VALUES and (wordy or varied)) else CATEGORIES


def _identifies(column: Column, numbers: NDArray[np.float64] | None) -> bool:
    """For a column whose cells are nearly all different."""
    named = bool(_IDENTIFIER.search(column.name))
    if numbers is None:
        one_word = column.fraction([" " not in value and value.isascii() for value in column.values]) >= _NEARLY_ALL
        return one_word and (named or column.fraction([bool(re.search(r"[\d@/]", v)) for v in column.values]) > 0.5)
    whole = numbers[~np.isnan(numbers)]
    counts_up = len(whole) >= _FEW_VALUES and (np.ptp(whole) < 1.5 * len(whole) or (np.diff(whole) > 0).mean() > 0.99)
    return bool((whole % 1 == 0).all() and (named or counts_up))
