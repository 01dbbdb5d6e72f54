"""What a tuning found, and the same in words."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from lightning_bilevel.callbacks.course import describe
from lightning_bilevel.errors import quoted
from lightning_bilevel.implicit.scale import FEW
from lightning_bilevel.tuning.sampling import study_of
from lightning_bilevel.tuning.subject import Outline
from lightning_bilevel.tuning.training import Training

if TYPE_CHECKING:
    from optuna import Study

_COLUMNS, _PER_LINE = 6, 8
_PASTED = 2000
"""The most characters of one argument that are printed."""


@dataclass(frozen=True)
class Tuning:
    """The result of `tune`. `print` it.

    Attributes:
        module: A new instance of the module's class, with the best values and the weights that were trained under them.
        trainings: Each training, in order.
        best: The index of the best one.
        reason: Why the search ended, as a sentence.
        folder: Where its checkpoint, table, plot and TensorBoard logs are.
        helped: Whether the values beat the starting ones by more than the noise between seeds. None if that was not
            checked.
        verdict: The same in words, with the figures.
        monitor: The metric that picked the best training. None means f.
        followed: For an ordinary module, the loss that the hypergradients followed.
    """

    module: Any
    trainings: list[Training]
    best: int
    reason: str
    folder: str
    helped: bool | None = None
    verdict: str = ""
    monitor: str | None = None
    followed: str = ""
    _job: Outline = field(default=Outline({}, None, {}, {}, "min", None), repr=False, compare=False)

    @property
    def values(self) -> dict[str, Any]:
        """The values to keep. One that a constructor takes is a number or a list, and any other x a tensor."""
        if (learned := self._job.learned) is None:
            return {**self._job.searched, **self.module.upper_values()}
        own = {v.name: self.module.hparams[v.name] if v.in_hparams else v.read(self.module) for v in learned}
        return {**self._job.searched, **own}

    @property
    def upper_loss(self) -> float:
        """f of `module`, on all the upper data and in evaluation mode."""
        return self.trainings[self.best].upper_loss

    @property
    def score(self) -> float:
        """The monitored metric of `module`, or f if there is none."""
        return self.trainings[self.best].score

    @property
    def checkpoint(self) -> str:
        """The path of `module`, for `load_from_checkpoint`."""
        return f"{self.folder}/best.ckpt"

    @cached_property
    def study(self) -> "Study":
        """An Optuna study with a trial for each training of the search. The learned values are its user attributes."""
        job, searching = self._job, [training for training in self.trainings if training.outcome != "another seed"]
        return study_of(searching, job.space, self.monitor or "upper_loss", job.mode, job.sampler)

    def summary(self) -> str:
        """The table, the reason for the end, whether it helped, and the values to keep."""
        start, best, name = self.trainings[0], self.trainings[self.best], self.monitor or "upper loss"
        lines = [_table(self.trainings, self.best, name), self.reason]
        lines += [f"Training {n} raised {_one_line(t.error)}" for n, t in enumerate(self.trainings, 1) if t.error][:3]
        if self.followed and self.followed != f"`{self.monitor}`":
            lines.append(f"The hypergradients followed {self.followed}. To choose another loss, pass `upper_loss`.")
        if best.held_back_loss is not None and self.best:
            lines.append(
                "So large an x flatters the upper loss. On the samples that were held back from it, the loss went "
                f"from {start.held_back_loss or math.inf:.4g} to {best.held_back_loss:.4g}."
            )
        if best.outcome == "dead":
            lines.append("Warning: y learned nothing in any training. Start from a weaker x, or train longer.")
        if self.best:
            subject = f"`{self.monitor}`" if self.monitor else "The upper loss"
            lines += [f"{subject} went from {start.score:.6g} to {best.score:.6g} in the search.", self.verdict]
        lines.append(
            f"Keep, from training {self.best + 1}:" if self.best else "No training was better than the start. Keep:"
        )
        return "\n".join([*filter(None, lines), *self._to_paste()])

    def _to_paste(self) -> list[str]:
        values, arguments = self.values, self._job.arguments
        calls: dict[str, list[str]] = {}
        for name, (call, key) in arguments.items():
            if name in values and len(text := _literal(values[name])) <= _PASTED:
                calls.setdefault(call, []).append(f"{key}={text}")
                del values[name]
        lines = [f"  {call}({', '.join(given)})" for call, given in calls.items()]
        lines += [f"  {_one_line(name)}: {_in_full(values[name])}" for name in list(values)[:FEW]]
        return lines + [f"  and {len(values) - FEW} more"] * (len(values) > FEW)

    def __str__(self) -> str:
        return f"{self.summary()}\nThe checkpoint, the plot and the logs are in {self.folder}"


def number_of(training: Training, name: str) -> float:
    """NaN for a value that is missing or is no number."""
    value = training.values.get(name)
    return float(value) if isinstance(value, Real) else math.nan


def names_in(trainings: Sequence[Training]) -> list[str]:
    return list(dict.fromkeys(name for training in trainings for name in training.values))


def liveliest(trainings: Sequence[Training], count: int) -> list[str]:
    """The names that changed most for their size, in the module's order."""

    def change(name: str) -> float:
        seen = [value for training in trainings if math.isfinite(value := number_of(training, name))]
        return (max(seen) - min(seen)) / (max(map(abs, seen)) or 1.0) if seen else 1.0

    names = names_in(trainings)
    chosen = set(sorted(names, key=change, reverse=True)[:count])
    return [name for name in names if name in chosen]


def _table(trainings: Sequence[Training], best: int, score: str) -> str:
    names = liveliest(trainings, _COLUMNS)
    rows = [["training", _one_line(score), *map(_one_line, names), ""]]
    for index, training in enumerate(trainings):
        loss = f"{training.score:.5g}" if math.isfinite(training.score) else "-"
        values = (_literal(training.values.get(name, math.nan), 3)[:20] for name in names)
        rows.append([str(index + 1), loss, *values, training.outcome + ", kept" * (index == best)])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ["  ".join([*map(str.rjust, row[:-1], widths), row[-1]]).rstrip() for row in rows]
    count = len(names_in(trainings))
    return "\n".join([*lines, *([f"trainings.csv has all {count} values."] if count > len(names) else [])])


def _literal(value: Any, digits: int = 4) -> str:
    """As Python reads it. A float stays one, so that a tensor made of it does too."""
    if isinstance(value, Tensor):
        return f"torch.tensor({_literal(value.tolist(), digits)})"
    if isinstance(value, list | tuple | np.ndarray):
        return f"[{', '.join(_literal(item, digits) for item in value)}]"
    return repr(float(f"{value:.{digits}g}")) if isinstance(value, float) else quoted(value)


def _in_full(values: Any) -> str:
    if isinstance(values, list | tuple) and all(isinstance(value, float) for value in values):
        values = torch.tensor(values)
    if not isinstance(values, Tensor):
        return _literal(values)
    if not 1 < values.numel() <= FEW:
        return describe(values) if values.numel() else "[]"
    rows = (", ".join(f"{value:.3g}" for value in row.tolist()) for row in values.flatten().split(_PER_LINE))
    return "[" + ",\n    ".join(rows) + "]"


def _one_line(name: str) -> str:
    return "".join(character if character.isprintable() else " " for character in str(name))
