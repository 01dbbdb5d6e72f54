"""Rows that must share a fold, since they would vouch for each other's labels."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from torch import Tensor

FOLDS = 5
_COPIES = 10
"""Equal rows are copies, unless they are so common that they must be different samples that look the same."""
_GAP, _NEIGHBOURS = 3, 50
"""Up to 50 rows are a row's near copies if every other row is three times as far from it."""
_LEAF, _TREES = 1024, 2


def groups_of(features: Tensor, labels: Tensor, given: Any = None, identifiers: Sequence[Any] = ()) -> Tensor:
    """A number for each row, which it shares with its `given` group, its copies, its near copies and its identifiers.

    Keys are whole numbers, and -1 is none. Links that would chain more than a fold's rows together are left out.
    """
    groups = torch.arange(len(labels))
    groups = groups if given is None else _joined(groups, _links(given))
    for links in (*map(_links, (exact_copies(features), *identifiers)), _near_copies(features, labels)):
        joined = _joined(groups, links)
        if joined.bincount().max() <= groups.bincount().max().clamp_min(len(labels) // FOLDS):
            groups = joined
    return groups


def exact_copies(features: Tensor) -> Tensor:
    """A number that a row shares with its copies alone."""
    mixture = torch.randn(features.shape[1], generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    keys = torch.cat([(piece.double() * mixture).sum(1) for piece in features.split(1024)])
    _, groups, sizes = keys.unique(return_inverse=True, return_counts=True)
    common = (sizes[groups] > max(_COPIES, len(keys) / 50)) | (_COPIES * len(sizes) < len(keys))
    return torch.where(common, len(sizes) + torch.arange(len(keys)), groups)


def effective_size(labels: Tensor, groups: Tensor) -> float:
    """How many independent labels the rows are worth: their number over Kish's design effect."""
    counts = coo_array((np.ones(len(labels)), (groups.numpy(), labels.numpy()))).tocsr()
    sizes, shares = counts.sum(1), counts.sum(0) / len(labels)
    clustered = counts.power(2).sum() - 2 * sizes @ (counts @ shares) + (sizes @ sizes) * (shares @ shares)
    return len(labels) / max(float(clustered / (len(labels) * (1 - shares @ shares) or 1)), 1)


def _near_copies(features: Tensor, labels: Tensor) -> Tensor:
    """Pairs of rows. A tight cluster that holds more than a fold's share of its class is the class itself."""
    most, generator, pairs = labels.bincount()[labels] // FOLDS, torch.Generator().manual_seed(0), []
    for rows in (rows for _ in range(_TREES) for rows in _leaves(features, torch.arange(len(labels)), generator)):
        own = features[rows] - features[rows].mean(0)
        distances, nearest = torch.cdist(own, own).topk(min(_NEIGHBOURS + 1, len(rows)), largest=False)
        rounding, sizes = 1e-3 * own.norm(dim=1, keepdim=True), torch.arange(1, nearest.shape[1])
        gaps = (distances[:, 1:] > _GAP * distances[:, :-1].maximum(rounding)) & (sizes <= most[rows, None])
        inside = gaps.flip(1).cumsum(1).flip(1).nonzero().T
        pairs.append(torch.stack([rows[inside[0]], rows[nearest[*inside]]]))
    return torch.cat(pairs, 1)


def _leaves(features: Tensor, rows: Tensor, generator: torch.Generator) -> Iterator[Tensor]:
    """Of a random projection tree, so that the search for neighbours takes n log n."""
    if len(rows) <= _LEAF:
        yield rows
        return
    order = (features[rows] @ torch.randn(features.shape[1], generator=generator, dtype=features.dtype)).argsort()
    for half in rows[order].chunk(2):
        yield from _leaves(features, half, generator)


def _links(keys: Any) -> Tensor:
    """Pairs of rows: each one that has a key, and the first with that key."""
    _, first, places = np.unique(keys := np.asarray(keys), return_index=True, return_inverse=True)
    return torch.tensor(np.stack([np.arange(len(keys)), first[places]])[:, keys >= 0])


def _joined(groups: Tensor, links: Tensor) -> Tensor:
    graph = coo_array((np.ones(links.shape[1]), tuple(groups[links].numpy())), shape=(len(groups),) * 2)
    return torch.tensor(connected_components(graph, directed=False)[1]).long()[groups]
