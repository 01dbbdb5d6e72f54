"""A random forest's second opinion on a table. Trees find thresholds and the few columns that matter."""

import numpy as np
import torch
from torch import Tensor

from lightning_bilevel.labels.reweighting.groups import effective_size

_TREES, _LEAF, _DEPTH = 100, 3, 30
"""Without a bound, a tree would peel hundreds of categories off one by one."""
_MOST_WORK = 2_000_000
"""Rows times classes times the root of the columns. On larger tables the heads do as well."""
_FLOOR = 0.02
"""Of each probability, in all."""
_SHARPER = 1.5
"""A forest's votes are less sure than they should be."""


def forest_logits(features: Tensor, labels: Tensor, copies: Tensor, classes: int) -> Tensor | None:
    """For each row, by the trees that saw no row of its group. None if that would take long."""
    if len(labels) * classes * features.shape[1] ** 0.5 > _MOST_WORK:
        return None
    from sklearn.tree import DecisionTreeClassifier  # Slow to import.

    inputs, targets, groups = features.numpy(), labels.numpy(), copies.unique(return_inverse=True)[1]
    count, leaf = int(groups.max()) + 1, round(_LEAF * len(labels) / effective_size(labels, groups))
    votes, present = torch.zeros(len(labels), classes), np.unique(targets)
    for seed in torch.randint(2**31, (_TREES,)).tolist():
        draws = torch.randint(count, (count,)).bincount(minlength=count)[groups]  # A bootstrap of whole groups.
        tree = DecisionTreeClassifier(max_depth=_DEPTH, max_features="sqrt", min_samples_leaf=leaf, random_state=seed)
        tree.fit(inputs, targets, draws.numpy(), check_input=False)
        unseen = np.flatnonzero(draws == 0)
        votes[np.ix_(unseen, present)] += torch.tensor(tree.predict_proba(inputs[unseen], check_input=False))
    return _SHARPER * (votes / votes.sum(1, keepdim=True).clamp_min(1) + _FLOOR / classes).log()
