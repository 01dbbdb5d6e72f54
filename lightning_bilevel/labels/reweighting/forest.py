"""A random forest's second opinion on a table. Trees find thresholds and the few columns that matter."""

import warnings

import numpy as np
import torch
from torch import Tensor

_TREES, _LEAF = 100, 3
_MOST_WORK = 2_000_000
"""Rows times classes times the root of the columns. On larger tables the heads do as well."""
_FLOOR = 0.02
"""Of each probability, in all."""
_SHARPER = 1.5
"""A forest's votes are less sure than they should be."""


def forest_logits(features: Tensor, labels: Tensor, copies: Tensor, classes: int) -> Tensor | None:
    """For each row, by the trees that saw neither it nor a copy. None if that would take long."""
    if len(labels) * classes * features.shape[1] ** 0.5 > _MOST_WORK:
        return None
    from sklearn.ensemble import RandomForestClassifier  # Slow to import.

    _, first, groups = np.unique(copies.numpy(), return_index=True, return_inverse=True)
    seed = int(torch.randint(2**31, ()))
    forest = RandomForestClassifier(_TREES, oob_score=True, min_samples_leaf=_LEAF, random_state=seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Of many classes, and of rows that every tree saw.
        forest.fit(features[first].numpy(), labels[first].numpy())
    probabilities = torch.zeros(len(first), classes)
    probabilities[:, forest.classes_] = torch.tensor(forest.oob_decision_function_).float()
    return _SHARPER * (probabilities[groups] + _FLOOR / classes).log()
