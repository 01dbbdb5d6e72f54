"""What a tuning found, and the same in words."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from lightning_bilevel.callbacks.course import describe
from lightning_bilevel.implicit.scale import FEW

_COLUMNS, _PER_LINE = 5, 8


@dataclass(frozen=True)
class Training:
    """One training of a tuning.

    Attributes:
        upper_loss: f on all the upper data. It is infinite if the training diverged.
        values: x in the module's own units, by name. A large x is given by its least, mean and largest value.
        outcome: "start", "better", "worse", "dead", "diverged", "overfitted" or "another seed".
        held_back_loss: With a large x, f on the quarter of the upper data that no hypergradient saw.
    """

    upper_loss: float
    values: dict[str, float]
    outcome: str
    held_back_loss: float | None = None


@dataclass(frozen=True)
class Tuning:
    """The result of `tune`. `print` it.

    Attributes:
        module: A copy of the module, with the best x and the y that was trained under it.
        trainings: Each training, in order.
        best: The index of the best one.
        reason: Why the tuning ended, as a sentence.
        folder: Where its checkpoint, table, plot and TensorBoard logs are.
    """

    module: Any
    trainings: list[Training]
    best: int
    reason: str
    folder: str

    @property
    def values(self) -> dict[str, Tensor]:
        """The values to keep, as `upper_values` gives them."""
        values: dict[str, Tensor] = self.module.upper_values()
        return values

    @property
    def upper_loss(self) -> float:
        """f of `module`, on all the upper data and in evaluation mode."""
        return self.trainings[self.best].upper_loss

    @property
    def checkpoint(self) -> str:
        """The path of `module`, for `load_from_checkpoint`."""
        return f"{self.folder}/best.ckpt"

    def summary(self) -> str:
        """The table, the reason for the end, and the values to keep."""
        start = self.trainings[0].upper_loss
        verdict = f"The upper loss went from {start:.6g} to {self.upper_loss:.6g}. Keep, from training {self.best + 1}:"
        if not self.best:
            verdict = "No training was better than the start. Keep:"
        if self.trainings[self.best].outcome == "dead":
            verdict = f"Warning: y learned nothing in any training. Start from a weaker x, or train longer.\n{verdict}"
        if (held_back := self.trainings[self.best].held_back_loss) is not None and self.best:
            start = self.trainings[0].held_back_loss or math.inf
            verdict = (
                f"So large an x flatters the upper loss. On the samples that were held back from it, the loss went "
                f"from {start:.4g} to {held_back:.4g}.\n{verdict}"
            )
        values = self.values
        kept = [f"  {_one_line(name)}: {_in_full(values[name])}" for name in list(values)[:FEW]]
        kept += [f"  and {len(values) - FEW} more"] if len(values) > FEW else []
        return "\n".join([_table(self.trainings, self.best), self.reason, verdict, *kept])

    def __str__(self) -> str:
        return f"{self.summary()}\nThe checkpoint, the plot and the logs are in {self.folder}"


def flatten(values: Mapping[str, Tensor]) -> dict[str, float]:
    """A number for each entry, while they are few."""
    few = sum(value.numel() for value in values.values()) <= FEW
    flat = {}
    for name, value in values.items():
        value = value.detach().cpu().double().flatten()
        if len(value) == 1:
            flat[name] = value.item()
        elif few:
            flat |= {f"{name}[{index}]": entry for index, entry in enumerate(value.tolist())}
        elif len(value):
            figures = {"least": value.min(), "mean": value.mean(), "largest": value.max()}
            flat |= {f"{name} ({word})": figure.item() for word, figure in figures.items()}
    return flat


def liveliest(trainings: Sequence[Training], count: int) -> list[str]:
    """The names that changed most for their size, in the module's order."""

    def change(name: str) -> float:
        seen = [training.values[name] for training in trainings if math.isfinite(training.values.get(name, math.nan))]
        return (max(seen) - min(seen)) / (max(map(abs, seen)) or 1.0) if seen else 0.0

    names = list(trainings[0].values)
    chosen = set(sorted(names, key=change, reverse=True)[:count])
    return [name for name in names if name in chosen]


def _table(trainings: Sequence[Training], best: int) -> str:
    names = liveliest(trainings, _COLUMNS)
    rows = [["training", "upper loss", *map(_one_line, names), ""]]
    for index, training in enumerate(trainings):
        loss = f"{training.upper_loss:.5g}" if math.isfinite(training.upper_loss) else "-"
        values = (f"{training.values.get(name, math.nan):.3g}" for name in names)
        rows.append([str(index + 1), loss, *values, training.outcome + ", kept" * (index == best)])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ["  ".join([*map(str.rjust, row[:-1], widths), row[-1]]).rstrip() for row in rows]
    count = len(trainings[0].values)
    return "\n".join([*lines, *([f"trainings.csv has all {count} values."] if count > len(names) else [])])


def _in_full(values: Tensor) -> str:
    if not 1 < values.numel() <= FEW:
        return describe(values) if values.numel() else "[]"
    rows = (", ".join(f"{value:.3g}" for value in row.tolist()) for row in values.flatten().split(_PER_LINE))
    return "[" + ",\n    ".join(rows) + "]"


def _one_line(name: str) -> str:
    return "".join(character if character.isprintable() else " " for character in str(name))
