"""A training set whose labels may be wrong, with or without a small set whose labels are right."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import DataLoader, Dataset, Subset

from lightning_bilevel.data import class_names
from lightning_bilevel.data.labelled import Collate, Labelled
from lightning_bilevel.data.paired import BilevelDataModule, check_dataset
from lightning_bilevel.data.streams import in_order
from lightning_bilevel.errors import SetupError, check_number, listing

_STAND_IN_FRACTION, _MOST_STAND_INS = 0.25, 2000
"""Without a trusted set, this fraction of the training samples takes its place, up to this many."""


class NoisyLabelDataModule(BilevelDataModule):
    """The data of `SampleReweighting`.

    A sample is (input, label), or a dict with a key such as "label" or "labels". Labels count from 0. Sequences of
    different lengths are padded with zeros.

    Args:
        train: The samples to weigh.
        trusted: Samples whose labels are right, if there are any. Where both sets name their `classes`, as
            torchvision's do, they are matched by name.
        batch_size: Samples of each set in a step, on each process.
        held_back: The fraction of each class of `trusted` that the solver never sees. It is the validation
            set, shows when the weights start to overfit, and gives the closing accuracies.
        seed: Decides that split, and the order.
        num_workers: Processes that load batches ahead.
        steps_per_epoch: The length of an epoch, if not one pass.
        classes: The names of the labels, for the CSV. None takes `train.classes` if there is one.
        paths: The names of the training samples, for the CSV. None takes their indices.
        collate_fn: Makes a list of samples into (inputs, labels) or a dict, in the same order.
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
        collate_fn: Collate | None = None,
    ) -> None:
        super().__init__(batch_size=batch_size, seed=seed, num_workers=num_workers, steps_per_epoch=steps_per_epoch)
        self.train: Any = train
        self.trusted: Any = trusted
        self.held_back = check_number("held_back", held_back, above=0, below=1)
        self.classes = getattr(train, "classes", None) if classes is None else classes
        self.paths = paths
        self.collate_fn = collate_fn
        self.upper: Any
        self.lower: Any
        self._held: Labelled | None = None
        self.trusted_labels = torch.empty(0, dtype=torch.long)
        """The labels of the trusted samples that the solver sees."""
        self.stand_ins = torch.empty(0, dtype=torch.long)
        """Without a trusted set, the training rows that take its place."""

    def setup(self, stage: str | None = None) -> None:
        """Read the labels. Each fit reads them again, since they may have been corrected."""
        if self._held is not None and stage != "fit":
            return
        train = Labelled("train", check_dataset("train", self.train), self.collate_fn)
        if self.paths is not None and len(self.paths) != len(train):
            raise SetupError(f"`paths` got {len(self.paths)} names for {len(train)} samples. Pass one for each.")
        if self.trusted is None:
            fraction = min(_STAND_IN_FRACTION, _MOST_STAND_INS / len(train))
            source, rows = train, _deal(train.labels, fraction, self.seed)[1]
            if len(rows) < 2:
                raise SetupError(f"`train` has {len(train)} samples, too few of each class to judge their labels.")
            seen, held = rows[::2], rows[1::2]
            self.stand_ins, self.trusted_labels = rows, rows[:0]
        else:
            source = Labelled("trusted", check_dataset("trusted", self.trusted), self.collate_fn)
            source.labels = self._numbered_like_train(source.labels)
            seen, held = _deal(source.labels, self.held_back, self.seed)
            if not len(held):
                raise SetupError(
                    f"`trusted` has {len(source)} samples, too few to hold back {self.held_back:.0%} of any class. "
                    "Add trusted samples, raise `held_back`, or leave `trusted` out."
                )
            self.stand_ins, self.trusted_labels = held[:0], source.labels[seen]
        self.upper, self._held, self.lower = source.part(seen), source.part(held), train.numbered()

    def train_labels(self) -> Tensor:
        """The given label of each training sample."""
        self.setup()
        labels: Tensor = self.lower.labels
        return labels

    def class_name(self, label: int) -> str:
        return str(label if self.classes is None or label >= len(self.classes) else self.classes[label])

    def val_dataloader(self) -> DataLoader[Any]:
        """The samples that are held back."""
        return in_order(self._held, self.batch_size)

    def predict_dataloader(self) -> DataLoader[Any]:
        """The training samples, in order."""
        return self.lower_batches()

    def _numbered_like_train(self, labels: Tensor) -> Tensor:
        ours, theirs = _classes_of(self.train), _classes_of(self.trusted)
        if not ours or not theirs or ours == theirs or labels.max() >= len(theirs):
            return labels
        places = [class_names.find(name, ours) for name in theirs]
        if all(place is None for place in places):  # Other words for the same classes, if there are as many.
            if len(ours) == len(theirs):
                return labels
            raise SetupError(
                f"`train` has the classes {listing(ours, 8)}, and `trusted` has "
                f"{listing(theirs, 8)}. Give them the same names in both."
            )
        joint = ours + [name for name, place in zip(theirs, places, strict=True) if place is None]
        if self.classes is not None and list(self.classes) == ours:
            self.classes = joint
        return torch.tensor([class_names.find(name, joint) for name in theirs])[labels]


def _deal(labels: Tensor, fraction: float, seed: int) -> tuple[Tensor, Tensor]:
    """The rows that stay, and a fraction of each class that is picked."""
    order = torch.randperm(len(labels), generator=torch.Generator().manual_seed(seed))
    order = order[labels[order].argsort(stable=True)]
    # Evenly spaced picks from a list sorted by class take the same fraction of each, and never its first.
    picked = (torch.arange(len(order) + 1, dtype=torch.float64) * fraction + 1e-9).floor().diff() > 0
    picked[0] = False
    picked[1:] &= labels[order].diff() == 0
    return order[~picked], order[picked]


def _classes_of(dataset: Any) -> list[Any]:
    while isinstance(dataset, Subset) and not hasattr(dataset, "classes"):
        dataset = dataset.dataset
    classes = getattr(dataset, "classes", None)
    return list(classes) if isinstance(classes, Sequence) else []
