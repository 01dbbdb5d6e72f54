"""The sinusoid regression of Finn, Abbeel and Levine (2017), with its network and its tasks."""

import math
from typing import Any

import torch
from torch import nn

from lightning_bilevel.data.feed import BatchReader
from lightning_bilevel.data.tasks import TaskLoader
from lightning_bilevel.derivatives.randomness import derive_seed
from lightning_bilevel.errors import check_count
from lightning_bilevel.problems.few_shot.module import FewShotLearner

_WIDTH = 40


class SinusoidProblem(FewShotLearner):
    """Each task is a · sin(t + φ) on -5 ≤ t ≤ 5, with a from 0.1 to 5 and φ from 0 to π. It brings its own data.

    Args:
        shots: Support samples of a task, and as many query samples.
        batch_size: Tasks in a step, on each process.
    """

    def __init__(self, shots: int = 10, batch_size: int = 25, **kwargs: Any) -> None:
        layers = nn.Linear(1, _WIDTH), nn.Tanh(), nn.Linear(_WIDTH, _WIDTH), nn.Tanh(), nn.Linear(_WIDTH, 1)
        super().__init__(model=nn.Sequential(*layers), loss=None, **kwargs)
        self.shots, self.batch_size = check_count("shots", shots), check_count("batch_size", batch_size)

    def train_dataloader(self) -> Any:
        return TaskLoader(self._feed("train"), 100, self.trainer, onward=True)

    def val_dataloader(self) -> Any:
        return TaskLoader(self._feed("validation"), 4, None, onward=False)

    def test_dataloader(self) -> Any:
        return TaskLoader(self._feed("test"), 40, None, onward=False)

    def _feed(self, name: str) -> BatchReader:
        return BatchReader(Sinusoids(f"{name} {self.global_rank}", self.batch_size, self.shots), 0, pin=False)


class Sinusoids(torch.utils.data.Dataset[dict[str, Any]]):
    """A batch of tasks for any step."""

    def __init__(self, name: str, tasks: int, shots: int) -> None:
        self._name, self._tasks, self._shots = name, tasks, shots

    def __getitem__(self, step: int) -> dict[str, Any]:
        generator = torch.Generator().manual_seed(derive_seed(self._name, step))
        amplitude, phase = torch.rand(2, self._tasks, 1, 1, generator=generator)
        times = 10 * torch.rand(2, self._tasks, self._shots, 1, generator=generator) - 5
        values = (0.1 + 4.9 * amplitude) * (times + math.pi * phase).sin()
        return {"support": (times[0], values[0]), "query": (times[1], values[1])}
