"""Tells what each column of a table holds, and turns it into features."""

import logging
import re
from collections import Counter
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from lightning_bilevel.data.class_names import listing, plain
from lightning_bilevel.labels.cleaning import cells
from lightning_bilevel.labels.reweighting.cross_fitting import standardised

log = logging.getLogger(__name__)

NUMBERS, CATEGORIES, TEXT = USED = ("Numbers", "Categories", "Text")
_NEARLY_ALL = 0.9
_FEW_VALUES, _MOST_CATEGORIES = 20, 100
_SENTENCE = 25
"""Characters."""
_TEXT_VARIANCE = 32
"""Beside other columns a text has the weight of this many, or its hundreds of features would drown them."""
_IDENTIFIER = re.compile(
    r"(?i:^$|(^|[\W_])(id|uuid|guid|key|index|idx|row|no|nr|number|unnamed: \d+)\.?$|^id[\W_]|^#$)|[a-z]I[dD]$"
)


class Column(NamedTuple):
    """`values` are its distinct cells, and `codes` gives each row's place among them, or -1 for a gap."""

    name: str
    values: list[str]
    spellings: list[str]
    codes: NDArray[np.int64]

    @staticmethod
    def of(name: str, column: Sequence[str]) -> "Column":
        places: dict[str, int] = {}
        code, spellings = {}, list[str]()
        for cell in dict.fromkeys(column):
            code[cell] = -1 if cells.is_gap(value := plain(cell)) else places.setdefault(value, len(places))
            if len(places) > len(spellings):
                spellings.append(cell)
        return Column(name, list(places), spellings, np.array([code[cell] for cell in column]))

    def fraction(self, marked: Sequence[bool] | NDArray[np.bool_]) -> float:
        """The fraction of the filled cells that are marked, given a mark for each distinct one."""
        return float(np.asarray(marked)[self.codes[self.codes >= 0]].mean())

    def numbers(self, decimal: str) -> NDArray[np.float64] | None:
        """Each distinct cell's value, if nearly all are numbers. `decimal` decides where either mark would do."""
        best, most = None, _NEARLY_ALL - 1e-9
        for mark in (decimal, ".,".replace(decimal, "")):
            if most < 1 and not all(np.isnan(cells.number(value, mark)) for value in self.values[:50]):
                found = np.array([cells.number(value, mark) for value in self.values])
                if (fraction := self.fraction(~np.isnan(found))) > most:
                    best, most = found, fraction
        return best


def decimal_mark(columns: Sequence[Column], separator: str) -> str:
    """By the cells that only one mark can read. Without any, a semicolon between cells speaks for the comma."""
    votes = Counter({"," if separator == ";" else ".": 1})
    for value in (value for column in columns for value in column.values[:100]):
        if len(marks := [mark for mark in ".," if not np.isnan(cells.number(value, mark))]) == 1:
            votes[marks[0]] += 2
    return votes.most_common(1)[0][0]


def features_of(
    columns: Sequence[Column], labels: Tensor, decimal: str, encode: Callable[[list[str]], Tensor]
) -> tuple[Tensor, dict[str, list[str]]]:
    """Centred features of about unit scale, and the columns' names by what was made of them."""
    blocks: list[Tensor] = []
    texts: list[Tensor] = []
    roles: dict[str, list[str]] = {}
    for column in columns:
        numbers = column.numbers(decimal) if column.values else None
        roles.setdefault(role := _role(column, numbers, labels), []).append(column.name)
        if role == NUMBERS and numbers is not None:
            blocks.append(_scaled(column, numbers))
        elif role == CATEGORIES:
            blocks.append(_one_hot(column.codes))
        elif role == TEXT:
            texts.append(standardised(encode([*column.spellings, ""])[column.codes]))
    texts = [text * (_TEXT_VARIANCE / text.shape[1]) ** 0.5 if blocks else text for text in texts]
    return torch.cat([torch.empty(len(labels), 0), *blocks, *texts], 1), roles


def _role(column: Column, numbers: NDArray[np.float64] | None, labels: Tensor) -> str:
    distinct, filled = len(column.values), int((column.codes >= 0).sum())
    if len(np.unique(column.codes)) < 2:
        return "Left out as constant"
    if distinct == len(labels.unique()) == len(set(zip(column.codes.tolist(), labels.tolist(), strict=True))):
        return "Left out as a copy of the label"
    if column.fraction([cells.is_date(value) for value in column.values]) >= _NEARLY_ALL:
        return "Left out as dates"
    if distinct >= _NEARLY_ALL * filled and _identifies(column, numbers):
        return "Left out as identifiers"
    if numbers is not None:
        return NUMBERS
    wordy = column.fraction([len(value) >= _SENTENCE for value in column.values]) > 0.5
    varied = distinct > filled / 5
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


def _scaled(column: Column, numbers: NDArray[np.float64]) -> Tensor:
    """Far values are drawn in, so that one slip does not flatten the rest. A gap is the median, and is marked."""
    if odd := [column.spellings[place] for place in np.flatnonzero(np.isnan(numbers))]:
        log.warning("The column %r holds numbers, so %s count as gaps.", column.name, listing(odd, 3))
    values = np.append(numbers, np.nan)[column.codes]
    gaps, offsets = np.isnan(values), np.nan_to_num(values - np.nanmedian(values))
    typical = np.median(np.abs(offsets[offsets != 0])) if offsets.any() else 1.0
    scaled = standardised(torch.tensor(np.arcsinh(offsets / (3 * typical)))[:, None])
    return torch.cat([scaled, _one_hot(gaps.astype(np.int64))], 1) if gaps.any() else scaled


def _one_hot(codes: NDArray[np.int64]) -> Tensor:
    """Not scaled by its spread, which would make a rare value huge."""
    common = torch.tensor([code for code, _ in Counter(codes.tolist()).most_common(_MOST_CATEGORIES)])
    marks = 1.5 * (torch.tensor(codes)[:, None] == common).float()
    return marks - marks.mean(0)
