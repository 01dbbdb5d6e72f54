"""N-way K-shot tasks, drawn from a labelled dataset in an order that a seed and a counter decide."""

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from lightning.pytorch import LightningDataModule, Trainer
from lightning_utilities.core.apply_func import apply_to_collection
from torch import Tensor
from torch.utils.data import Dataset

from lightning_bilevel.data.feed import BatchReader
from lightning_bilevel.data.labelled import LAYOUTS, split, stack
from lightning_bilevel.data.paired import check_dataset
from lightning_bilevel.data.streams import Batcher, fetch, is_batched
from lightning_bilevel.derivatives import randomness
from lightning_bilevel.errors import SetupError, check_count

_READ_AT_ONCE = 1024


class FewShotDataModule(LightningDataModule):
    """The data of `FewShotLearner` for classification. It shards over processes and resumes exactly.

    A task has `ways` classes, numbered from 0 in a random order, with `shots` support samples and `queries` other
    samples of each. To measure learning of new classes, give `validation` and `test` classes that `train` lacks.

    Args:
        train: Samples of (input, label).
        validation: The same, if any. Its tasks are the same in every epoch.
        test: The same, for `Trainer.test`.
        ways: Classes in a task.
        shots: Support samples of each.
        queries: Query samples of each.
        batch_size: Tasks in a step, on each process.
        steps_per_epoch: Batches in an epoch.
        evaluation_steps: Batches in a validation or a test.
        seed: Decides the tasks, and the random numbers that a dataset's transforms draw.
        num_workers: Processes that load batches ahead. They do not change the batches.
    """

    def __init__(
        self,
        train: Dataset,  # type: ignore[type-arg]  # The CLI needs the bare class.
        validation: Dataset | None = None,  # type: ignore[type-arg]
        test: Dataset | None = None,  # type: ignore[type-arg]
        ways: int = 5,
        shots: int = 1,
        queries: int = 5,
        batch_size: int = 8,
        steps_per_epoch: int = 100,
        evaluation_steps: int = 20,
        seed: int = 0,
        num_workers: int = 0,
    ) -> None:
        super().__init__()
        given = {"train": train, "validation": validation, "test": test}
        self.datasets = {name: check_dataset(name, d) for name, d in given.items() if d is not None or name == "train"}
        self.ways = check_count("ways", ways, at_least=2)
        self.shots = check_count("shots", shots)
        self.queries = check_count("queries", queries)
        self.batch_size = check_count("batch_size", batch_size)
        self.steps_per_epoch = check_count("steps_per_epoch", steps_per_epoch)
        self.evaluation_steps = check_count("evaluation_steps", evaluation_steps)
        self.seed = check_count("seed", seed, at_least=0)
        self.num_workers = check_count("num_workers", num_workers, at_least=0)
        self._classes: dict[str, list[Tensor]] = {}
        if validation is None:
            self.val_dataloader = None  # type: ignore[assignment]  # Lightning then skips validation.

    def train_dataloader(self) -> Any:
        return self._loader("train")

    def val_dataloader(self) -> Any:
        return self._loader("validation")

    def test_dataloader(self) -> Any:
        if "test" not in self.datasets:
            raise SetupError("FewShotDataModule has no `test` dataset. Pass one.")
        return self._loader("test")

    def _loader(self, name: str) -> "TaskLoader":
        if name not in self._classes:
            self._classes[name] = self._rows_by_class(name)
        tasks = _Tasks(self, name, self._classes[name])
        pin = self.trainer is not None and self.trainer.strategy.root_device.type == "cuda"
        feed = BatchReader(tasks, self.num_workers, pin)
        if name == "train":
            return TaskLoader(feed, self.steps_per_epoch, self.trainer, onward=True)
        return TaskLoader(feed, self.evaluation_steps, None, onward=False)

    def _rows_by_class(self, name: str) -> list[Tensor]:
        rows: dict[Any, list[int]] = {}
        for row, label in enumerate(_labels(self.datasets[name], name)):
            rows.setdefault(label, []).append(row)
        needed = self.shots + self.queries
        usable = [torch.tensor(members) for members in rows.values() if len(members) >= needed]
        counts = f"{len(usable)} of the {len(rows)} classes in `{name}` have the {needed} samples that a task takes"
        if len(usable) < self.ways:
            raise SetupError(f"Only {counts}, and it needs {self.ways}. Lower `ways`, `shots` or `queries`.")
        if len(usable) < len(rows):
            warnings.warn(f"Only {counts}. The others are left out.", stacklevel=2)
        return usable


def _labels(dataset: Any, name: str) -> list[Any]:
    """As the dataset serves them. Its `targets` spare reading every image, but a transform may change them.

    So they only group the rows. If three rows of each group are served with one label, that is the group's.
    """
    known = getattr(dataset, "targets", None)
    if known is not None and len(known) == len(dataset):
        keys, groups = [_class(target, name) for target in known], dict[Any, list[int]]()
        for row, key in enumerate(keys):
            groups.setdefault(key, []).append(row)
        served = {key: set(_served(dataset, [r[0], r[len(r) // 2], r[-1]], name)) for key, r in groups.items()}
        if all(len(labels) == 1 for labels in served.values()):
            return [next(iter(served[key])) for key in keys]
    rows = list(range(len(dataset)))
    return [label for row in rows[::_READ_AT_ONCE] for label in _served(dataset, rows[row : row + _READ_AT_ONCE], name)]


def _served(dataset: Any, rows: list[int], name: str) -> list[Any]:
    with randomness.preserved(randomness.HOST):
        if _collates(dataset):
            return [_class(label, name) for label in _pair(fetch(dataset, torch.tensor(rows)), name)[1]]
        return [_class(_pair(dataset[row], name)[1], name) for row in rows]


def _collates(dataset: Any) -> bool:
    return isinstance(dataset, Batcher) or is_batched(dataset)


def _class(label: Any, name: str) -> Any:
    label = label.tolist() if hasattr(label, "tolist") else label
    while isinstance(label, list) and len(label) == 1:
        label = label[0]
    if isinstance(label, list):
        raise SetupError(f"`{name}` has labels of shape {np.shape(label)}. Give each sample one class.")
    return label


def _inputs(dataset: Any, rows: Tensor, name: str) -> Any:
    if _collates(dataset):
        return _pair(fetch(dataset, rows), name)[0]
    return stack([_pair(dataset[row], name)[0] for row in rows.tolist()])


def _pair(batch: Any, name: str) -> Any:
    if (pair := batch if isinstance(batch, list | tuple) and len(batch) == 2 else split(batch)) is None:
        raise SetupError(f"The samples of `{name}` must be {LAYOUTS}.")
    return pair


class _Tasks(Dataset[dict[str, Any]]):
    """A batch of tasks for any step. Processes together get the tasks that one would with their joint batch size."""

    def __init__(self, data: FewShotDataModule, name: str, classes: list[Tensor]) -> None:
        self._dataset, self._classes, self._key = data.datasets[name], classes, (data.seed, name)
        self._shape, self._shots = (data.batch_size, data.ways, data.shots + data.queries), data.shots
        self._rank, self._ranks = (data.trainer.global_rank, data.trainer.world_size) if data.trainer else (0, 1)

    def __getitem__(self, step: int) -> dict[str, Any]:
        count, ways, samples = self._shape
        first, rows, generator = (step * self._ranks + self._rank) * count, [], torch.Generator()
        for task in range(first, first + count):
            generator.manual_seed(randomness.derive_seed(*self._key, task))
            for place in torch.randperm(len(self._classes), generator=generator)[:ways].tolist():
                members = self._classes[place]
                rows.append(members[torch.randperm(len(members), generator=generator)[:samples]])
        with randomness.seeded(randomness.derive_seed(*self._key, "transforms", first)):
            inputs = _inputs(self._dataset, torch.cat(rows), self._key[1])
        labels = torch.arange(ways).repeat_interleave(samples).repeat(count)

        def part(tensor: Tensor, span: slice) -> Tensor:
            return torch.unflatten(tensor, 0, self._shape)[:, :, span].flatten(1, 2)

        spans = {"support": slice(self._shots), "query": slice(self._shots, None)}
        return {name: apply_to_collection((inputs, labels), Tensor, part, span) for name, span in spans.items()}


class TaskLoader:
    """With `onward`, each epoch has new tasks."""

    def __init__(self, feed: BatchReader, steps: int, trainer: Trainer | None, onward: bool) -> None:
        self._feed, self._steps, self._trainer, self._onward = feed, steps, trainer, onward
        self._served = 0

    def __len__(self) -> int:
        return self._steps

    def __iter__(self) -> Iterator[dict[str, Any]]:
        if self._trainer is not None and self._trainer.accumulate_grad_batches == 1:
            self._served = self._trainer.global_step  # Its count leaves out a batch whose step was interrupted.
        first = self._served if self._onward and not getattr(self._trainer, "overfit_batches", 0) else 0
        for batch in self._feed.batches(range(first, first + self._steps)):
            self._served += 1
            yield batch

    def state_dict(self) -> dict[str, int]:
        return {"served": self._served}

    def load_state_dict(self, state: dict[str, int]) -> None:
        self._served = state["served"]
