"""Labelled samples in the layouts that people have them in, as batches of (inputs, labels)."""

import copy
import numbers
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence
from torch.utils.data import default_collate

from lightning_bilevel.data.images import NormalisedImages
from lightning_bilevel.data.streams import Batcher, fetch, is_batched
from lightning_bilevel.derivatives import randomness
from lightning_bilevel.derivatives.batches import tensors_in
from lightning_bilevel.errors import SetupError, quoted

LABEL_KEYS = ("labels", "label", "targets", "target", "y")
LAYOUTS = f"(input, label), or a dict with one of the keys {', '.join(LABEL_KEYS)}"
_CHUNK = 1024

Collate = Callable[[list[Any]], Any]


def split(sample: Any) -> tuple[Any, Any] | None:
    """The input and the label of a sample or a batch. None if it has no label."""
    if isinstance(sample, Mapping):
        key = next((key for key in LABEL_KEYS if key in sample), None)
        return None if key is None else ({name: item for name, item in sample.items() if name != key}, sample[key])
    return (sample[0], sample[1]) if isinstance(sample, list | tuple) and len(sample) > 1 else None


def stack(inputs: Sequence[Any]) -> Any:
    """As torch's default collation, but a list of numbers is one tensor, and short sequences end in zeros."""
    first = inputs[0]
    if isinstance(first, Mapping):
        return {key: stack([item[key] for item in inputs]) for key in first}
    if isinstance(first, list) and all(isinstance(number, numbers.Real) for number in first):
        inputs = [torch.tensor(item) for item in inputs]
    elif type(first) in (list, tuple):
        return [stack(column) for column in zip(*inputs, strict=True)]
    if isinstance(inputs[0], Tensor | np.ndarray) and len(shapes := {tuple(item.shape) for item in inputs}) > 1:
        if len({shape[1:] for shape in shapes}) > 1:
            raise SetupError(
                f"The samples have shapes such as {min(shapes)} and {max(shapes)}, and only their first axis can be "
                "padded. Resize them in the dataset, or pass a `collate_fn`."
            )
        return pad_sequence([torch.as_tensor(item) for item in inputs], batch_first=True)
    return default_collate(list(inputs))


def as_tensors(inputs: Any) -> Any:
    """A batch that may hold a tokenizer's lists of numbers, as tensors in plain containers."""
    if isinstance(inputs, Mapping):
        return {key: as_tensors(item) for key, item in inputs.items()}
    if isinstance(inputs, list) and inputs and next(tensors_in(inputs), None) is None:
        return stack(inputs)
    return torch.as_tensor(inputs) if isinstance(inputs, np.ndarray) else inputs


class Labelled(Batcher):
    """Reads and checks every label once.

    Attributes:
        labels: Of the whole dataset.
        not_finite: Its rows whose input has a NaN or an infinity.
        indices: The rows that are served, or None for all.
    """

    def __init__(self, name: str, dataset: Any, collate: Collate | None = None) -> None:
        self.name, self.dataset, self.collate = name, dataset, collate
        self.batched = collate is None and is_batched(dataset)
        self.indices: list[int] | None = None
        self.not_finite: list[int] = []
        self._rows = torch.arange(len(dataset))
        self._numbered = False
        with randomness.preserved(randomness.HOST):
            self.labels = self._own_labels = self._read()

    def part(self, rows: Tensor) -> "Labelled":
        part = copy.copy(self)
        part.indices, part._rows = rows.tolist(), rows
        return part

    def numbered(self) -> "Labelled":
        """Gives (inputs, labels, positions), so that a loss can find each sample's weight."""
        twin = copy.copy(self)
        twin._numbered = True
        return twin

    def __len__(self) -> int:
        return len(self._rows)

    def __getitem__(self, index: int | slice | Tensor) -> tuple[Any, ...]:
        if isinstance(index, slice) or (isinstance(index, Tensor) and index.ndim):
            return tuple(self.batch(index))
        row = int(self._rows[index])
        sample = self.dataset[row]
        return (split(sample) or [sample])[0], self.labels[row], *([index] if self._numbered else [])

    def batch(self, indices: Tensor | slice) -> list[Any]:
        positions = torch.arange(*indices.indices(len(self))) if isinstance(indices, slice) else indices
        rows = positions if self.indices is None else self._rows[positions]
        if self.batched:
            inputs = self._split(fetch(self.dataset, indices if self.indices is None else rows), 0)[0]
        elif self.collate is None:
            inputs = stack([self._split(self.dataset[row], row)[0] for row in rows.tolist()])
        else:
            inputs, labels = self._split(self.collate([self.dataset[row] for row in rows.tolist()]), int(rows[0]))
            if torch.as_tensor(labels).flatten().tolist() != self._own_labels[rows].tolist():
                raise SetupError("`collate_fn` reorders or drops samples, so their weights would be mixed up.")
        return [inputs, self.labels.index_select(0, rows), *([positions] if self._numbered else [])]

    def _read(self) -> Tensor:
        if isinstance(self.dataset, NormalisedImages):
            return self.dataset.columns[0].long()
        labels: list[int] = []
        for row in range(0, len(self), _CHUNK if self.batched else 1):
            if self.batched:
                inputs, column = self._split(fetch(self.dataset, slice(row, row + _CHUNK)), row)
                labels += [self._number(label, row + place) for place, label in enumerate(column.tolist())]
            else:
                sample = self.dataset[row]
                inputs, label = self._split(sample if self.collate is None else self.collate([sample]), row)
                inputs = stack([inputs]) if self.collate is None else inputs
                labels.append(self._number(label, row))
            for tensor in tensors_in(inputs):
                if tensor.is_floating_point() and not tensor.is_sparse and not tensor.sum().isfinite():
                    flawed = ~tensor.reshape(len(labels) - row, -1).isfinite().all(1)
                    self.not_finite += (row + flawed.nonzero()[:, 0]).tolist()
        return torch.tensor(labels)

    def _split(self, sample: Any, row: int) -> tuple[Any, Any]:
        if (pair := split(sample)) is None:
            what = (
                f"has the keys {quoted(list(sample))}"
                if isinstance(sample, Mapping)
                else f"is a {type(sample).__name__}"
            )
            after = "" if self.collate is None else " after `collate_fn`"
            raise SetupError(f"Row {row} of `{self.name}` {what}{after}, with no label. It must be {LAYOUTS}.")
        return pair

    def _number(self, label: Any, row: int) -> int:
        label = label.tolist() if hasattr(label, "tolist") else label
        while isinstance(label, list) and len(label) == 1:
            label = label[0]
        if not (isinstance(label, int | float) and label >= 0 and label % 1 == 0):
            raise SetupError(
                f"Row {row} of `{self.name}` has the label {quoted(label)}. A label must be one whole number from 0. "
                "Number the classes, and leave out the samples that have none."
            )
        return int(label)
