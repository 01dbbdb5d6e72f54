"""Turns a table's columns into features."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from numpy.typing import NDArray
from scipy.stats import chi2
from torch import Tensor

from lightning_bilevel.errors import SetupError, listing, quoted
from lightning_bilevel.labels.cleaning import encoders
from lightning_bilevel.labels.cleaning.columns import Column, Role, role_of
from lightning_bilevel.labels.cleaning.label_checks import warn_of_leak
from lightning_bilevel.labels.reweighting.cross_fitting import NARROW, standardised

log = logging.getLogger(__name__)

_ONE_HOT_ENTRIES = 2**27
"""A column gets no more features than fill half a gigabyte. Past that its values share them, as in feature hashing."""
_EMBEDDING_VARIANCE = 32
"""Beside other columns an embedding has the weight of this many, or its hundreds of features would drown them."""


@dataclass
class Features:
    """Centred features of about unit scale.

    Attributes:
        model: The encoder of the images or, if there are none, of the texts.
        folders: Where the paths of images may start from.
        roles: The columns' names, by what was made of them.
        pictures: For each row, its image in the first column of them.
        identifiers: The codes of each column of repeated identifiers.
    """

    model: str | None = None
    image_size: int | None = None
    folders: Sequence[Path] = (Path(),)
    roles: dict[str, list[str]] = field(default_factory=dict)
    pictures: list[Path | None] = field(default_factory=list)
    identifiers: list[NDArray[np.int64]] = field(default_factory=list)
    tabular: bool = False

    def of(self, columns: Sequence[Column], labels: NDArray[np.int64], decimal: str) -> Tensor:
        blocks, embeddings = [torch.empty(len(labels), 0)], list[Tensor]()
        images = [column.paths(self.folders) for column in columns]
        self._has_images = any(images)
        for column, paths in zip(columns, images, strict=True):
            numbers = column.numbers(decimal)
            role = role_of(column, numbers, labels) if paths is None else Role.IMAGES if paths else _NO_IMAGES
            self.roles.setdefault(role, []).append(column.name)
            if role in (Role.NUMBERS, Role.CATEGORIES):
                warn_of_leak(column, numbers, labels)
                blocks.append(_one_hot(_categories(column, labels)) if numbers is None else _scaled(column, numbers))
            elif role == Role.GROUPS:
                self.identifiers.append(column.codes)
            elif role == Role.VECTORS and column.vectors is not None:
                (embeddings if column.vectors.shape[1] > NARROW else blocks).append(_filled(column, column.vectors))
            elif role == Role.TEXT:
                embeddings.append(self._texts(column))
            elif paths:
                embeddings.append(self._images(column, paths))
        self.tabular = len(blocks) > 1
        weights = [(_EMBEDDING_VARIANCE / one.shape[1]) ** 0.5 if self.tabular else 1 for one in embeddings]
        return torch.cat([*blocks, *map(torch.mul, embeddings, weights)], 1)

    def summary(self) -> str:
        used_first = sorted(self.roles, key=lambda role: not isinstance(role, Role))
        return " ".join(f"{role}: {listing(self.roles[role], 8)}." for role in used_first)

    @cached_property
    def _text_encoder(self) -> encoders.TextEncoder:
        return encoders.TextEncoder(None if self._has_images else self.model)

    def _texts(self, column: Column) -> Tensor:
        try:
            return standardised(self._text_encoder.encode([*column.spellings, ""])[column.codes])
        except SetupError as error:
            raise SetupError(f"{error}\nThe column {quoted(column.name)} is text. --ignore leaves it out.") from error

    def _images(self, column: Column, paths: list[Path]) -> Tensor:
        features = encoders.encode_images(paths, self.model, self.image_size, "These count as gaps")[0]
        self.pictures = self.pictures or [paths[code] if code >= 0 else None for code in column.codes]
        return _filled(None, np.append(features.numpy(), np.full_like(features[:1], np.nan), 0)[column.codes])


_NO_IMAGES = "Left out as paths of images that are not there"


def _filled(column: Column | None, vectors: NDArray[np.floating[Any]]) -> Tensor:
    """A gap is the mean."""
    values = torch.from_numpy(vectors)
    if not (gaps := ~values.isfinite()).any():
        return standardised(values)
    if column is not None:
        count, first = int(gaps.any(1).sum()), int(gaps.any(1).nonzero()[0])
        log.warning("%d rows of %s have gaps or another length, first row %d.", count, quoted(column.name), first)
    return standardised(torch.where(gaps, values.masked_fill(gaps, torch.nan).nanmean(0).nan_to_num(), values))


def _scaled(column: Column, numbers: NDArray[np.float64]) -> Tensor:
    """Far values are drawn in, so that one slip does not flatten the rest. A gap is the median, and is marked."""
    if odd := [column.spellings[place] for place in np.flatnonzero(np.isnan(numbers))]:
        log.warning("The column %s holds numbers, so %s count as gaps.", quoted(column.name), listing(odd, 3))
    values = np.append(numbers, np.nan)[column.codes]
    gaps, offsets = np.isnan(values), np.nan_to_num(values - np.nanmedian(values))
    typical = np.median(np.abs(offsets[offsets != 0])) if offsets.any() else 1.0
    scaled = standardised(torch.tensor(np.arcsinh(offsets / (3 * typical)))[:, None])
    return torch.cat([scaled, _one_hot(gaps.astype(np.int64))], 1) if gaps.any() else scaled


def _categories(column: Column, labels: NDArray[np.int64]) -> NDArray[np.int64]:
    """Spellings such as "a" and "A" are one category, unless a G-test finds that they go with different labels."""
    if column.written is None or not (more := len(np.unique(column.written)) - len(np.unique(column.codes))):
        return column.codes
    from sklearn.metrics import mutual_info_score  # Slow to import.

    gain = mutual_info_score(column.written, labels) - mutual_info_score(column.codes, labels)
    return column.written if chi2.sf(2 * len(labels) * gain, more * labels.max()) < 1e-3 else column.codes


def _one_hot(codes: NDArray[np.int64]) -> Tensor:
    """Not scaled by its spread, which would make a rare value huge. Values that occur once share a feature."""
    repeated = np.bincount(codes + 1)[codes + 1] > 1
    places = torch.tensor(pd.factorize(np.where(repeated, codes, -2))[0]) % (_ONE_HOT_ENTRIES // len(codes))
    marks = torch.zeros(len(codes), int(places.max()) + 1).scatter_(1, places[:, None], 1.5)
    return marks.sub_(marks.mean(0))
