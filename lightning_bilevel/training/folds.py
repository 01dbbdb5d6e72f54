"""The rows of a loader in fixed folds, so that some can be held out of a search and judge it afterwards."""

import copy
import math
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from itertools import chain, islice
from typing import Any

import numpy as np
from torch.utils.data import DataLoader, DistributedSampler, IterableDataset

from lightning_bilevel.derivatives import randomness
from lightning_bilevel.derivatives.distributed.ranks import Ranks

Folds = frozenset[int]
ALL: Folds = frozenset(range(30))
HELD_OUT: Folds = frozenset(fold for fold in ALL if fold % 5 in (2, 4))
"""Two fifths. With a third of 1,000 rows, a gain of a tenth of the loss is missed one time in five."""
SEARCHED = ALL - HELD_OUT
LEAST_ROWS, _LEAST_BATCHES = 20, 5
"""The fewest to judge by. Batches count where a loader's rows cannot be picked."""
_JACKKNIFE = 15


def too_few(folds: Folds, data: str) -> str:
    """The advice where `FoldLoader.is_enough` says no."""
    rows, batches = (math.ceil(count * len(ALL) / len(folds)) for count in (LEAST_ROWS, _LEAST_BATCHES))
    return f"A verdict takes {data} as a DataLoader with {rows} rows or more, or as any loader with {batches} batches."


def like(loader: Any, dataset: Any = None, **options: Any) -> DataLoader[Any]:
    """A DataLoader that loads as the user's does, in another order."""
    names = ("num_workers", "collate_fn", "pin_memory", "worker_init_fn", "multiprocessing_context")
    dataset = loader.dataset if dataset is None else dataset
    return DataLoader(dataset, **{name: getattr(loader, name) for name in names} | options)


class FoldLoader:
    """A loader that serves some folds of another: its rows where it draws them by index, or else its whole batches.

    Args:
        loader: The user's. Its other attributes show through.
        ranks: Rows are shared out among them, as the Trainer does.
        limit: The batches of `loader` that count, as `limit_val_batches` gives them.
    """

    def __init__(self, loader: Any, ranks: Ranks, limit: float | None = None) -> None:
        if isinstance(limit, float):
            limit = max(int(limit * len(loader)), 1) if limit < 1 else None
        self.loader, self.ranks, self.limit, self.folds = loader, ranks, limit, ALL

    @staticmethod
    def around(loader: Any, ranks: Ranks, limit: float | None) -> "FoldLoader":
        """One that is in folds already keeps them, and its limit."""
        return loader if isinstance(loader, FoldLoader) else FoldLoader(loader, ranks, limit)

    def of(self, folds: Folds) -> "FoldLoader":
        self._rows  # noqa: B018  # So that the copies share them.
        (twin := copy.copy(self)).folds = folds
        return twin

    def is_enough(self, folds: Folds) -> bool:
        """Whether these folds hold enough to judge by."""
        least = _LEAST_BATCHES if self._rows is None else LEAST_ROWS
        return self._size * len(folds) >= least * len(ALL)

    def searched(self) -> "FoldLoader":
        """Without the held-out folds, if those are enough to be worth holding out."""
        return self.of(SEARCHED if self.is_enough(HELD_OUT) else ALL)

    def jackknife(self, score: Callable[[Folds], float], folds: Folds) -> list[float]:
        """Pseudo-values of any metric: their mean is its score, and they scatter as independent samples of it would."""
        filled = sorted(fold for fold in folds if fold < self._size)
        groups = [filled[start::_JACKKNIFE] for start in range(min(len(filled), _JACKKNIFE))]
        whole, without = score(folds), np.array([score(folds.difference(group)) for group in groups])
        with np.errstate(invalid="ignore"):
            return list(map(float, whole + (len(groups) - 1) * (without.mean() - without)))

    def __iter__(self) -> Iterator[Any]:
        if self._rows is None or (self.folds == ALL and self.ranks.size == 1):
            numbered = enumerate(islice(self.loader, self.limit))
            yield from (batch for number, batch in numbered if number % len(ALL) in self.folds)
            return
        yield from like(self.loader, batch_sampler=self._batches())

    def keys(self) -> list[Any]:
        """Those of all the rows. It is empty where they cannot be picked."""
        return [] if self._rows is None else list(self._rows[1])

    def sample(self, rows: int, size: int, seed: int) -> Iterator[Any]:
        """About so many random rows for this process, in batches of `size` at most. Or else the first batches."""
        if self._rows is None or self.loader.batch_size is None:
            return islice(self, max(rows // size, 2))
        keys, size = list(chain.from_iterable(self._batches())), min(size, self.loader.batch_size)
        chosen = np.random.RandomState(seed).permutation(len(keys))[: max(rows, 2 * size)]
        batches = [[keys[place] for place in part] for part in np.array_split(chosen, math.ceil(len(chosen) / size))]
        return iter(like(self.loader, batch_sampler=batches))

    def __len__(self) -> int:
        if self._rows is not None and (self.folds != ALL or self.ranks.size > 1):
            return len(self._batches())
        count = min(len(self.loader), self.limit or len(self.loader))
        return sum(len(range(fold, count, len(ALL))) for fold in self.folds)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name == "loader":
            raise AttributeError(name)
        return getattr(self.loader, name)

    @cached_property
    def _rows(self) -> tuple[list[list[Any]], dict[Any, int]] | None:
        """The keys in each batch, and the fold of each key. The folds are random, since the rows may be sorted."""
        loader = self.loader
        if getattr(type(loader), "__iter__", None) is not DataLoader.__iter__ or loader.batch_sampler is None:
            return None
        if isinstance(loader.dataset, IterableDataset):
            return None
        with randomness.seeded(0):
            batches = [list(batch) for batch in islice(loader.batch_sampler, self.limit)]
        if not all(isinstance(key, int | np.integer | str) for key in chain.from_iterable(batches)):
            return None
        keys = sorted(set(chain.from_iterable(batches)))
        return batches, dict(
            zip(keys, (np.random.RandomState(0).permutation(len(keys)) % len(ALL)).tolist(), strict=True)
        )

    @cached_property
    def _size(self) -> int:
        """The number of rows. Whole batches are counted only until each fold has one."""
        if self._rows is not None:
            return len(self._rows[1])
        with randomness.seeded(0):
            return sum(1 for _ in islice(self.loader, min(self.limit or len(ALL), len(ALL))))

    def _batches(self) -> Sequence[list[Any]]:
        assert self._rows is not None
        (batches, fold_of), size = self._rows, self.loader.batch_size
        ranks = Ranks() if isinstance(self.loader.sampler, DistributedSampler) else self.ranks
        batches = [kept for batch in batches if (kept := [key for key in batch if fold_of[key] in self.folds])]
        if size is None or not batches:  # A batch sampler has its reasons for each batch.
            return (batches + batches[: -len(batches) % ranks.size])[ranks.rank :: ranks.size]
        keys = list(chain.from_iterable(batches))
        keys = (keys + keys[: -len(keys) % ranks.size])[ranks.rank :: ranks.size]
        count = math.ceil(len(keys) / size)  # Of even sizes, since a step may fail on a single row.
        return [keys[len(keys) * index // count : len(keys) * (index + 1) // count] for index in range(count)]
