"""Draws in proportion to weights that may change at any time, with no more repeats than the weights ask for."""

import os
from collections.abc import Iterator, Sized
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import Sampler

from lightning_bilevel import files
from lightning_bilevel.derivatives.randomness import derive_seed
from lightning_bilevel.errors import SetupError

WEIGHTS = "weights.pt"


@dataclass
class Draws:
    """Stratified sampling. Each sample earns credit at the rate of its weight, and is drawn once within each unit.

    So equal weights give one shuffle after another, as a plain loader does.

    Attributes:
        due: The credit at which each sample is next drawn.
        blocks: How many times `next` was called.
    """

    seed: int
    shuffles: bool
    credit: Tensor
    due: Tensor
    blocks: int = 0

    @staticmethod
    def start(count: int, seed: int, shuffles: bool = True) -> "Draws":
        zeros = torch.zeros(count, dtype=torch.float64)
        draws = Draws(seed, shuffles, zeros, zeros)
        draws.due = draws._offsets(torch.arange(count), torch.Generator().manual_seed(seed))
        return draws

    def next(self, weights: Tensor, count: int) -> Tensor:
        """About `count` further indices."""
        self.blocks += 1
        generator = torch.Generator().manual_seed(derive_seed(self.seed, self.blocks))
        earned = weights.double() * (count / weights.double().sum())
        drawn, times = [torch.zeros(0, dtype=torch.long)], [earned[:0]]
        rows = (self.due < self.credit + earned).nonzero()[:, 0]
        while len(rows):
            drawn.append(rows)
            times.append((self.due[rows] - self.credit[rows]) / earned[rows])
            self.due[rows] = self.due[rows].floor() + 1 + self._offsets(rows, generator)
            rows = rows[self.due[rows] < self.credit[rows] + earned[rows]]
        self.credit = self.credit + earned
        return torch.cat(drawn)[torch.cat(times).argsort(stable=True)]

    def _offsets(self, rows: Tensor, generator: torch.Generator) -> Tensor:
        if self.shuffles:
            return torch.rand(len(rows), dtype=torch.float64, generator=generator)
        return (rows.double() + 0.5) / len(self.credit)


class WeightedSampler(Sampler[int]):
    """Draws each sample in proportion to its weight. An epoch has the dataset's length.

    Unlike `WeightedRandomSampler`, it repeats a sample only as its weight demands. Equal weights are a shuffle.

    Args:
        weights: One for each sample, or the folder of a `weigh`, or its `weights.pt`.
        dataset: If it is given, weights of another length are refused.

    Example:
        >>> sorted(WeightedSampler([2.0, 0.0, 1.0]))
        [0, 0, 2]
    """

    def __init__(self, weights: Any, dataset: Sized | None = None) -> None:
        if isinstance(weights, str | os.PathLike):
            if dataset is None:
                raise SetupError("Saved weights need their `dataset`, so that its length can be checked.")
            with files.opened(
                weights if os.fspath(weights).endswith(".pt") else files.located(weights, WEIGHTS)
            ) as file:
                weights = torch.load(file, weights_only=True)
        self.weights = weights = torch.as_tensor(weights, dtype=torch.float64, device="cpu")
        if weights.ndim != 1 or not (weights.isfinite().all() and (weights >= 0).all() and weights.any()):
            raise SetupError("`weights` must be one finite number for each sample, none negative and not all zero.")
        if dataset is not None and len(dataset) != len(weights):
            raise SetupError(f"These weights are for {len(weights):,} samples, but the dataset has {len(dataset):,}.")

    def __len__(self) -> int:
        return len(self.weights)

    def __iter__(self) -> Iterator[int]:
        draws, drawn = Draws.start(len(self), int(torch.randint(2**62, ()))), torch.zeros(0, dtype=torch.long)
        while len(drawn) < len(self):
            drawn = torch.cat([drawn, draws.next(self.weights, len(self))])
        yield from drawn[: len(self)].tolist()
