"""What a tuning found, and the same in words."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from lightning.pytorch import Trainer
from torch import Tensor

from lightning_bilevel.callbacks.course import describe
from lightning_bilevel.errors import listing, quoted
from lightning_bilevel.gain import Gain
from lightning_bilevel.implicit.scale import FEW
from lightning_bilevel.ordinary.call import Result
from lightning_bilevel.ordinary.factory import Factory
from lightning_bilevel.ordinary.overrides import DECAY, DROPOUT, RATE
from lightning_bilevel.tuning.history import Record, StudyHistory

if TYPE_CHECKING:
    from optuna import Study

    from lightning_bilevel.tuning.job import Job

_COLUMNS, _PER_LINE = 6, 8
_PASTED = 2000
"""The most characters of one argument that are printed."""
_PLACES = {
    RATE: "every rate in `configure_optimizers`",
    DECAY: "every weight decay in `configure_optimizers`",
    DROPOUT: "the p of every dropout layer",
}


@dataclass(frozen=True)
class Training:
    """One training of a tuning.

    Attributes:
        upper_loss: f on all the upper data, or the monitored metric where nothing is learned. It is infinite if the
            training failed.
        values: The searched values and x in the module's own units, by name. A large x is given by its least, mean
            and largest value.
        outcome: "start", "better", "worse", "dead", "pruned", "diverged", "failed", "overfitted" or "another seed".
        held_back_loss: With a large x, f on the quarter of the upper data that no hypergradient saw.
        monitored: The monitored metric of the weights that count, if there is one.
        error: What a failed training raised.
        number: Its trial's, plus one. Its logs are under `training_<number>`.
        search_score: `score` without the rows that are held out for the verdict. The best training is chosen by it.
    """

    upper_loss: float
    values: dict[str, Any]
    outcome: str
    held_back_loss: float | None = None
    monitored: float | None = None
    error: str | None = None
    number: int = field(default=0, compare=False)
    search_score: float = math.inf

    @property
    def score(self) -> float:
        """The monitored metric, or else f, on all the validation data."""
        return self.upper_loss if self.monitored is None else self.monitored


@dataclass(frozen=True)
class Tuning(Result):
    """The result of `tune`. `print` it.

    Attributes:
        module: A new instance of the module's class, with the best values and the weights that were trained under them.
        values: The values to keep. One that a constructor takes is a number or a list, and any other x a tensor.
        how_to_apply: Lines that say where each of them goes.
        study: A copy of the Optuna study, with a trial for each training of the search.
        trainings: Each training, in order.
        best: The index of the best one.
        reason: Why the search ended, as a sentence.
        folder: Where its checkpoint, table, plot and TensorBoard logs are.
        gain: That of the values over the starting ones, on rows and seeds that the search never saw.
        monitor: The metric that picked the best training. None means f.
        followed: For an ordinary module, the loss that the hypergradients followed.
    """

    module: Any
    values: dict[str, Any]
    how_to_apply: list[str]
    study: "Study" = field(repr=False, compare=False)
    trainings: list[Training]
    best: int
    reason: str
    folder: str
    gain: Gain
    monitor: str | None
    followed: str
    _put_back: list[str] = field(repr=False)
    _arguments: dict[str, str] = field(repr=False)
    """For the rate, the decay and dropout: the module's own name for each, if it has one."""

    @property
    def upper_loss(self) -> float:
        """f of `module`, on all the upper data and in evaluation mode."""
        return self.trainings[self.best].upper_loss

    @property
    def score(self) -> float:
        """The monitored metric of `module`, or f if there is none."""
        return self.trainings[self.best].score

    def summary(self) -> str:
        """The table, the reason for the end, whether it helped, and the values to keep."""
        start, best, name = self.trainings[0], self.trainings[self.best], self.monitor or "upper loss"
        lines = [_table(self.trainings, self.best, name), self.reason]
        lines += [f"Training {t.number} raised {_one_line(t.error)}" for t in self.trainings if t.error][:3]
        if self.followed and self.followed != f"`{self.monitor}`":
            lines.append(f"The hypergradients followed {self.followed}. To choose another loss, pass `upper_loss`.")
        if self._put_back:
            lines.append(f"The validation loss contains {listing(self._put_back)}, so it always had your own value.")
        if best.held_back_loss is not None and self.best:
            lines.append(
                "So large an x flatters the upper loss. On the samples that were held back from it, the loss went "
                f"from {start.held_back_loss or math.inf:.4g} to {best.held_back_loss:.4g}."
            )
        if best.outcome == "dead":
            lines.append("Warning: y learned nothing in any training. Start from a weaker x, or train longer.")
        if self.best:
            subject = f"`{self.monitor}`" if self.monitor else "The upper loss"
            lines.append(f"{subject} went from {start.score:.6g} to {best.score:.6g}, on all the validation data.")
        lines.append(f"{self.verdict}\nKeep, from training {best.number}:" if self.best else f"{self.verdict} Keep:")
        return "\n".join([*filter(None, lines), *(f"  {line}" for line in self.how_to_apply)])

    def __str__(self) -> str:
        return f"{self.summary()}\nThe checkpoint, the plot and the logs are in {self.folder}"


def result_of(
    job: "Job", history: StudyHistory, best: Record, gain: Gain, module: Any, reason: str, folder: str, study: "Study"
) -> Tuning:
    factory = job.factory

    def training(record: Record, outcome: str, number: int) -> Training:
        values, (upper_loss, monitored) = job.space.decode(record.params) | record.learned, record.on_all_rows
        return Training(
            upper_loss, values, outcome, record.held_back_loss, monitored, record.error, number, record.score
        )

    trainings = [
        training(one, word, one.number + 1) for one, word in zip(history.finished, history.outcomes, strict=True)
    ]
    checked = {record.number for record in history.to_check()}
    checks = sorted((one for one in history.checks.values() if one.number in checked), key=lambda one: one.seed)
    last = max(one.number for one in trainings)
    trainings += [training(check, "another seed", number) for number, check in enumerate(checks, last + 1)]
    learned = (
        module.upper_values() if factory.is_bilevel else {one.name: one.as_given(module) for one in factory.learned}
    )
    values = job.space.decode(best.params) | learned
    lines, index = _how_to_apply(factory, values, best.holders), history.finished.index(best)
    monitor = factory.objective.monitor
    return Tuning(
        module,
        values,
        lines,
        study,
        trainings,
        index,
        reason,
        folder,
        gain,
        monitor,
        job.followed,
        job.put_back,
        best.holders,
    )


def _how_to_apply(factory: Factory, values: dict[str, Any], holders: dict[str, str]) -> list[str]:
    """Calls to paste for the arguments, and a line for each other value."""
    recipe, lines = factory.recipe("module"), []
    calls: dict[str, list[str]] = {}
    for name, value in values.items():
        owner, key = factory.targets.get(name, ("module", name))
        if holders.get(name) in recipe.names():
            owner, key = "module", holders[name]
        is_argument = name in factory.targets or (not factory.is_bilevel and key in recipe.names())
        if owner == "override":
            own = factory.own[name]
            how = f"Multiply {_PLACES[name]} by {value / own:.3g}" if own else f"Give {_PLACES[name]} this value"
            lines.append(f"{name}: {_literal(value)}. {'That is your own' if value == own else how}.")
        elif owner == "solver" or "." in key or not is_argument or len(text := _literal(value)) > _PASTED:
            lines.append(f"{_one_line(key if owner == 'module' else name)}: {_in_full(value)}")
        else:
            function = Trainer if owner == "trainer" else factory.recipe(owner).function
            call = getattr(getattr(function, "func", function), "__name__", "<")
            calls.setdefault(f"your_{owner}_function" if call.startswith("<") else call, []).append(f"{key}={text}")
    more = [f"and {len(lines) - FEW} more"] if len(lines) > FEW else []
    return [f"{call}({', '.join(given)})" for call, given in calls.items()] + lines[:FEW] + more


def number_of(training: Training, name: str) -> float:
    """NaN for a value that is missing or is no number."""
    value = training.values.get(name)
    return float(value) if isinstance(value, Real) else math.nan


def names_in(trainings: Sequence[Training]) -> list[str]:
    return list(dict.fromkeys(name for training in trainings for name in training.values))


def most_changed(trainings: Sequence[Training], count: int) -> list[str]:
    """The names that changed most for their size, in the module's order."""

    def change(name: str) -> float:
        seen = [value for training in trainings if math.isfinite(value := number_of(training, name))]
        return (max(seen) - min(seen)) / (max(map(abs, seen)) or 1.0) if seen else 1.0

    names = names_in(trainings)
    chosen = set(sorted(names, key=change, reverse=True)[:count])
    return [name for name in names if name in chosen]


def _table(trainings: Sequence[Training], best: int, score: str) -> str:
    names = most_changed(trainings, _COLUMNS)
    rows = [["training", _one_line(score), *map(_one_line, names), ""]]
    for index, training in enumerate(trainings):
        loss = f"{training.search_score:.5g}" if math.isfinite(training.search_score) else "-"
        values = (_literal(training.values.get(name, math.nan), 3)[:20] for name in names)
        rows.append([str(training.number), loss, *values, training.outcome + (", kept" if index == best else "")])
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
