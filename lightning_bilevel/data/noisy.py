"""A training set whose labels may be wrong, beside a small set whose labels are right."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import DataLoader, Dataset, Subset

from lightning_bilevel.data.images import NormalisedImages
from lightning_bilevel.data.paired import BilevelDataModule, check_dataset
from lightning_bilevel.data.streams import in_order, is_batched
from lightning_bilevel.errors import SetupError, check_number


class NoisyLabelDataModule(BilevelDataModule):
    """The data of `SampleReweighting`. A sample is (input, label), with labels counted from 0.

    Args:
        train: The samples to weigh.
        trusted: Samples whose labels are right.
        batch_size: Samples of each set in a step, on each process.
        held_back: The share of each class of `trusted` that the solver never sees. It is the validation
            set, shows when the weights start to overfit, and gives the closing accuracies.
        seed: Decides that split, and the order.
        num_workers: Processes that load batches ahead.
        steps_per_epoch: The length of an epoch, if not one pass.
        classes: The names of the labels, for the CSV. None takes `train.classes` if there is one.
        paths: The names of the training samples, for the CSV. None takes their indices.
    """

    def __init__(
        self,
        train: Dataset | None = None,  # type: ignore[type-arg]  # The CLI needs the bare class.
        trusted: Dataset | None = None,  # type: ignore[type-arg]
        batch_size: int = 128,
        held_back: float = 0.2,
        seed: int = 0,
        num_workers: int = 0,
        steps_per_epoch: int | None = None,
        classes: Sequence[str] | None = None,
        paths: Sequence[str] | None = None,
    ) -> None:
        super().__init__(batch_size=batch_size, seed=seed, num_workers=num_workers, steps_per_epoch=steps_per_epoch)
        self.train: Any = train
        self.trusted: Any = trusted
        self.held_back = check_number("held_back", held_back, above=0, below=1)
        self.classes = getattr(train, "classes", None) if classes is None else classes
        self.paths = paths
        self._held: Subset[Any] | None = None
        self.trusted_labels = torch.empty(0)
        """The labels of the trusted samples that the solver sees."""

    def setup(self, stage: str | None = None) -> None:
        if self._held is not None:
            return
        train, trusted = check_dataset("train", self.train), check_dataset("trusted", self.trusted)
        if self.paths is not None and len(self.paths) != len(train):
            raise SetupError(f"`paths` got {len(self.paths)} names for {len(train)} samples. Pass one for each.")
        labels = _labels("trusted", trusted)
        order = torch.randperm(len(labels), generator=torch.Generator().manual_seed(self.seed))
        order = order[labels[order].argsort(stable=True)]
        # Evenly spaced picks from a list sorted by class take the same share of each, and never its first.
        held = (torch.arange(len(order) + 1, dtype=torch.float64) * self.held_back + 1e-9).floor().diff() > 0
        held[0] = False
        held[1:] &= labels[order].diff() == 0
        if not held.any():
            raise SetupError(
                f"`trusted` has {len(labels)} samples, too few to hold back {self.held_back:.0%} of any class. "
                "Add trusted samples, or raise `held_back`."
            )
        self.upper, self._held = Subset(trusted, order[~held].tolist()), Subset(trusted, order[held].tolist())
        self.lower = Numbered(train)
        self.trusted_labels = labels[order[~held]]

    def train_labels(self) -> Tensor:
        """The given label of each training sample."""
        return _labels("train", self.train)

    def class_name(self, label: int) -> str:
        return str(label if self.classes is None or label >= len(self.classes) else self.classes[label])

    def val_dataloader(self) -> DataLoader[Any]:
        """The trusted samples that are held back."""
        return in_order(self._held, self.batch_size)


class Numbered(Dataset[Any]):
    """Gives (input, label, index), so that a loss can find each sample's weight."""

    def __init__(self, dataset: Any) -> None:
        self.dataset = dataset
        self.batched = is_batched(dataset)

    def __len__(self) -> int:
        return len(self.dataset)

    def __getitem__(self, index: int | slice | Tensor) -> tuple[Any, ...]:
        if isinstance(index, slice):
            return *self.dataset[index][:2], torch.arange(*index.indices(len(self)))
        return *self.dataset[index][:2], index


def _labels(name: str, dataset: Any) -> Tensor:
    batches = [(None, dataset.columns[0])] if isinstance(dataset, NormalisedImages) else in_order(dataset, 256)
    columns = [batch[1] if isinstance(batch, list | tuple) and len(batch) > 1 else None for batch in batches]
    for column in columns:
        if not isinstance(column, Tensor) or column.ndim != 1 or column.is_floating_point() or column.min() < 0:
            raise SetupError(
                f"`{name}` has the labels {column!r:.80}. Each sample must be (input, label), where the label is "
                "one whole number from 0."
            )
    return torch.cat(columns).long()  # type: ignore[arg-type]
