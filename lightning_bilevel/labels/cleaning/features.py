"""Turns a table's columns into features."""

import logging
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from lightning_bilevel.errors import listing, quoted
from lightning_bilevel.labels.cleaning import encoders
from lightning_bilevel.labels.cleaning.columns import CATEGORIES, IMAGES, NUMBERS, TEXT, USED, VECTORS, Column, role_of
from lightning_bilevel.labels.cleaning.label_checks import warn_of_leak
from lightning_bilevel.labels.reweighting.cross_fitting import NARROW, standardised

log = logging.getLogger(__name__)

_MOST_CATEGORIES = 100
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
    """

    model: str | None = None
    image_size: int | None = None
    folders: Sequence[Path] = (Path(),)
    roles: dict[str, list[str]] = field(default_factory=dict)
    pictures: list[Path | None] = field(default_factory=list)
    tabular: bool = False

    def of(self, columns: Sequence[Column], labels: NDArray[np.int64], decimal: str) -> Tensor:
        blocks, embeddings = [torch.empty(len(labels), 0)], list[Tensor]()
        images = [column.paths(self.folders) for column in columns]
        self._has_images = any(images)
        for column, paths in zip(columns, images, strict=True):
            numbers = column.numbers(decimal)
            role = role_of(column, numbers, labels) if paths is None else IMAGES if paths else _NO_IMAGES
            self.roles.setdefault(role, []).append(column.name)
            if role in (NUMBERS, CATEGORIES):
                warn_of_leak(column, numbers, labels)
                blocks.append(_one_hot(column.codes) if numbers is None else _scaled(column, numbers))
            elif role == VECTORS and column.vectors is not None:
                (embeddings if column.vectors.shape[1] > NARROW else blocks).append(_filled(column, column.vectors))
            elif role == TEXT:
                embeddings.append(standardised(self._text_encoder.encode([*column.spellings, ""])[column.codes]))
            elif paths:
                embeddings.append(self._images(column, paths))
        self.tabular = len(blocks) > 1
        weights = [(_EMBEDDING_VARIANCE / one.shape[1]) ** 0.5 if self.tabular else 1 for one in embeddings]
        return torch.cat([*blocks, *map(torch.mul, embeddings, weights)], 1)

    def summary(self) -> str:
        return " ".join(
            f"{role}: {listing(self.roles[role], 8)}." for role in sorted(self.roles, key=lambda r: r not in USED)
        )

    @cached_property
    def _text_encoder(self) -> encoders.TextEncoder:
        return encoders.TextEncoder(None if self._has_images else self.model)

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


def _one_hot(codes: NDArray[np.int64]) -> Tensor:
    """Not scaled by its spread, which would make a rare value huge."""
    common = torch.tensor([code for code, _ in Counter(codes.tolist()).most_common(_MOST_CATEGORIES)])
    marks = 1.5 * (torch.tensor(codes)[:, None] == common).float()
    return marks - marks.mean(0)
