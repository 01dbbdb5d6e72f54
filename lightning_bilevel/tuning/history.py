"""The record of a training, and what follows from the records of a study."""

import math
import zlib
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

from torch import Tensor

from lightning_bilevel.ordinary.factory import Objective
from lightning_bilevel.tuning.rprop import Observation

Status = Literal["running", "complete", "pruned", "diverged", "failed"]
NO_TRIAL = -1
"""The number of a start outside the space, where a user's sampler would take it for a trial with other parameters."""


@dataclass(eq=False)
class Record:
    """What the study keeps of one training.

    Attributes:
        number: That of its trial. A check has the number of the trial that it repeats.
        params: Every searched value, by its label.
        x_digest: Tells one proposed x from another.
        is_start: Whether it has the user's own values.
        seed: Zero, except for a check.
        folder: Where its files are.
        upper_loss: f on the rows of the search. `monitored` is of those too.
        overall: The same two on all the validation rows, where some are held out.
        held_out: For a check, or where nothing is random: the score on each fold of the held-out rows.
        learned: x in the module's own units.
        random: Whether another seed would give another training.
        holders: For the rate, the decay and dropout: the module's own name for each, if it has one.
    """

    number: int
    params: dict[str, Any]
    x_digest: int | None = None
    is_start: bool = False
    seed: int = 0
    folder: str = ""
    status: Status = "running"
    upper_loss: float = math.inf
    held_back_loss: float | None = None
    monitored: float | None = None
    error: str | None = None
    learned: dict[str, float] = field(default_factory=dict)
    random: bool = True
    holders: dict[str, str] = field(default_factory=dict)
    observation: Observation | None = None
    overall: Sequence[Any] = ()
    held_out: Sequence[float] = ()

    @property
    def name(self) -> str:
        return f"{f'check_{self.seed}_of_' if self.seed else ''}training_{self.number + 1}"

    @property
    def score(self) -> float:
        return self.upper_loss if self.monitored is None else self.monitored

    @property
    def on_all_rows(self) -> tuple[float, float | None]:
        upper_loss, monitored = self.overall or (self.upper_loss, self.monitored)
        return upper_loss, monitored

    @property
    def overall_score(self) -> float:
        upper_loss, monitored = self.on_all_rows
        return upper_loss if monitored is None else monitored


def digest(x: Tensor | None) -> int | None:
    return None if x is None else zlib.crc32(x.double().numpy().tobytes())


class StudyHistory:
    """Attributes:
    finished: The trainings of the search, with the user's own values first.
    outcomes: How each of those went, against the best one before it.
    checks: The finished repeats on other seeds, by the number of the trial that each repeats and the seed.
    running: What other workers are training.
    """

    def __init__(self, records: Sequence[Record], objective: Objective) -> None:
        records, self.objective = sorted(records, key=lambda one: (not one.is_start, one.number)), objective
        self.running = [record for record in records if record.status == "running"]
        self.finished = [record for record in records if record.status != "running" and not record.seed]
        self.checks = {(one.number, one.seed): one for one in records if one.status != "running" and one.seed}
        self.best: Record | None = None
        self.outcomes = [self._judge(record) for record in self.finished]

    def __len__(self) -> int:
        return len(self.finished) + len(self.checks)

    def _judge(self, record: Record) -> str:
        if record.status != "complete":
            return record.status
        best, sign = self.best, self.objective.sign
        if best is not None and not sign * record.score < sign * best.score:
            outcome = "worse"
        elif best is not None and (record.held_back_loss or -math.inf) > (best.held_back_loss or math.inf):
            outcome = "overfitted"
        else:
            outcome, self.best = "start" if record.is_start else "better", record
        return "dead" if record.observation and record.observation.dead else outcome

    def observations(self) -> list[Observation]:
        """A step that overfitted counts as one that diverged."""
        pairs = zip((record.observation for record in self.finished), self.outcomes, strict=True)
        return [
            Observation(seen.x, math.inf, 0 * seen.gradient) if outcome == "overfitted" else seen
            for seen, outcome in pairs
            if seen is not None
        ]

    def to_check(self) -> list[Record]:
        """The user's values and the best ones, if they differ and another seed would tell something."""
        has_gain = self.best is not None and not self.best.is_start and self.finished[0].is_start
        return [self.finished[0], self.best] if self.best and has_gain and self.best.random else []

    def pairs(self) -> list[list[Record]]:
        """The checks of `to_check`, for each seed on which both ran to an end."""
        seeds = sorted({seed for _, seed in self.checks}) if self.to_check() else []
        found = ([self.checks.get((record.number, seed)) for record in self.to_check()] for seed in seeds)
        return [pair for pair in found if all(one and one.status != "failed" for one in pair)]  # type: ignore[misc]
