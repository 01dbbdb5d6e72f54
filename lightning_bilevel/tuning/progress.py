"""Where a tuning stands, and which training comes next. It is the same on every process."""

import math
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

from lightning_bilevel.derivatives import NonFinite
from lightning_bilevel.tuning.evaluator import TrialEvaluator
from lightning_bilevel.tuning.folder import Folder
from lightning_bilevel.tuning.gain import Gain
from lightning_bilevel.tuning.sampling import History, Proposer, Space
from lightning_bilevel.tuning.steering import SMALL, Steering
from lightning_bilevel.tuning.subject import Setting, Subject
from lightning_bilevel.tuning.training import Training, flatten
from lightning_bilevel.tuning.visits import Visit

_NOTHING = 0.001
"""A gain under this fraction of f's scale is worth no training."""
_OVERFITS = 2
"""The tuning ends after this many steps that help the fitted upper data and not the held-out part."""
CHECKS, _LEAST_BUDGET = 2, 6
"""With `learn` or `search`, and from a budget of 6, two trainings are kept for the check on another seed."""


@dataclass
class Progress:
    """All that is needed to go on.

    Attributes:
        settings: What each training ran under.
        trainings: How each went. Their `values` are those of x alone.
        checks: The closing trainings with another seed, by the index of the training that each repeats.
        random: Whether another seed may give another training.
        budget: That of the call that reported the result, or zero before that.
    """

    folder: str
    steering: Steering | None
    settings: list[Setting] = field(default_factory=list)
    trainings: list[Training] = field(default_factory=list)
    checks: dict[int, Training] = field(default_factory=dict)
    best: int = 0
    random: bool = True
    budget: int = 0

    @property
    def best_score(self) -> float:
        return self.trainings[self.best].score if self.trainings else math.nan

    def searching_budget(self, subject: Subject, budget: int) -> int:
        reserved = (subject.space or subject.learned) and self.random and budget >= _LEAST_BUDGET
        return budget - CHECKS * bool(reserved)

    def end(self, subject: Subject, budget: int) -> str | None:
        """Why the search should not go on, if that is so."""
        steering, done = self.steering, f"The search stopped after {len(self.trainings)} of {budget} trainings"
        if len(self.trainings) >= (most := self.searching_budget(subject, budget)):
            more = steering is None or steering.gain > SMALL * steering.scale
            used = f"All {budget} trainings were used." if most == budget else f"The search used its {most} trainings."
            return used + " More `trainings` may gain more." * more
        if steering is None or steering.joint:
            return None
        if sum(training.outcome == "overfitted" for training in self.trainings) >= _OVERFITS:
            return f"{done}: x has begun to overfit, and no longer helps the upper data that were held back from it."
        done = f"{done}: another would gain about {steering.gain:.2g}"
        if (noise := self._noise()) and steering.gain < noise:
            return f"{done}, less than the noise between seeds, which is {noise:.2g}."
        return f"{done}, too little to tell from noise." if steering.gain <= _NOTHING * steering.scale else None

    def propose(self, subject: Subject, proposer: Proposer) -> Setting | None:
        """The next training of the search, or None if every setting has been tried."""
        if not self.trainings:
            return Setting(None, {})
        steering = self.steering
        if steering and not steering.joint:
            measure_noise = self.random and self._noise() is None and steering.gain < SMALL * steering.scale
            return self.settings[self.best]._replace(seed=1) if measure_noise else Setting(steering.next_x, {})
        searched = proposer.propose(self.history(subject), self.used(subject, len(self.trainings)))
        return None if searched is None else Setting(steering.next_x if steering else None, searched)

    def used(self, subject: Subject, index: int) -> list[dict[str, Any]]:
        """The searched values under which a training would repeat an earlier one, since its x is the same."""
        xs = [*(x for x, _ in self.steering.tried), self.steering.next_x] if self.steering else []
        return [
            values for i, (values, _) in enumerate(self.history(subject)[:index]) if not xs or xs[i].equal(xs[index])
        ]

    def history(self, subject: Subject) -> History:
        pairs = zip(self.settings, self.trainings, strict=True)
        return [
            (subject.own | setting.searched, subject.objective.sign * training.score) for setting, training in pairs
        ]

    def unchecked(self, budget: int) -> list[int]:
        """The trainings to repeat with another seed, if the budget has room for all of them."""
        wanted = [index for index in (0, self.best) if self.best and self.random and self._repeat_of(index) is None]
        return wanted if len(self.trainings) + len(self.checks) + len(wanted) <= budget else []

    def gain(self, subject: Subject) -> Gain | None:
        """The best values against the user's own, if both were repeated."""
        repeats = [self._repeat_of(index) for index in (0, self.best)]
        if not self.best or None in repeats:
            return None
        monitor, mode, _ = subject.objective
        held_back = monitor is None and self.trainings[self.best].held_back_loss is not None
        before, after = (
            tuple((t.held_back_loss or t.score) if held_back else t.score for t in (self.trainings[index], repeat) if t)
            for index, repeat in zip((0, self.best), repeats, strict=True)
        )
        name = f"`{monitor}`" if monitor else "the upper loss" + " on the held-back samples" * held_back
        return Gain(before, after, name, mode, chosen=1)

    def judge(self, subject: Subject, setting: Setting, error: str | None, visit: Visit) -> "Progress":
        """Take in a training of the search, and move x. After one that raised, `visit` is of a rehearsal."""
        sign, monitored = subject.objective.sign, _monitored(subject, visit)
        trained = visit.trained and (monitored is None or math.isfinite(monitored))
        record, dead = Training(monitored or 0.0, {}, "", None, monitored, error), False
        if self.steering:
            problem = subject.problem(visit.module)
            evaluator = TrialEvaluator(visit.trainer, problem, visit.loaders)
            trial = self.steering.measure(evaluator, visit.first_y(evaluator.problem.y), trained)
            values, dead, trained = flatten(problem.upper_values()), trial.dead, trial.loss < math.inf
            record = replace(record, upper_loss=trial.loss, values=values, held_back_loss=trial.held_back)
        if not trained:
            record = replace(record, upper_loss=math.inf, monitored=None if monitored is None else sign * math.inf)
        kept = self.trainings[self.best] if self.trainings else None
        better = trained and (kept is None or sign * record.score < sign * kept.score)
        overfits = (
            better and kept is not None and (record.held_back_loss or -math.inf) > (kept.held_back_loss or math.inf)
        )
        outcome = "overfitted" if overfits else "start" if kept is None else "better" if better else "worse"
        outcome = "failed" if error else "diverged" if not trained else "dead" if dead else outcome
        self.settings.append(setting)
        self.trainings.append(replace(record, outcome=outcome))
        self.checks = {}
        if self.steering:
            self.random = evaluator.is_random() if better else self.random
            self.steering.advance(evaluator, trial, overfits)
        if better and not overfits:
            self.best = len(self.trainings) - 1
            visit.save(Folder(self.folder).candidate(self.best))
        return self

    def repeat(self, subject: Subject, index: int, closing: bool, error: str | None, visit: Visit) -> "Progress":
        """Take in a training that repeats another with a new seed."""
        monitored, losses = _monitored(subject, visit), (math.inf, None)
        if visit.trained and self.steering:
            with suppress(NonFinite):
                losses = TrialEvaluator(visit.trainer, subject.problem(visit.module), visit.loaders).upper_losses()  # type: ignore[assignment]
        elif monitored is not None and math.isfinite(monitored):
            losses = (monitored, None)
        record = Training(losses[0], self.trainings[index].values, "another seed", losses[1], monitored, error)
        if closing:
            self.checks[index] = record
        else:
            self.settings.append(self.settings[index]._replace(seed=1))
            self.trainings.append(record)
        return self

    def records(self, subject: Subject) -> list[Training]:
        """Every training, with all its values."""
        pairs = [*enumerate(self.trainings), *self.checks.items()]
        return [replace(t, values={**subject.own, **self.settings[index].searched, **t.values}) for index, t in pairs]

    def state_dict(self, space: Space) -> dict[str, Any]:
        """In primitives and tensors. A choice is saved as its index."""
        return {
            **{name: vars(self)[name] for name in ("best", "random", "budget")},
            "steering": self.steering and self.steering.state_dict(),
            "settings": [
                (x, {name: space[name].to_internal_repr(value) for name, value in searched.items()}, seed)
                for x, searched, seed in self.settings
            ],
            "trainings": list(map(vars, self.trainings)),
            "checks": {index: vars(training) for index, training in self.checks.items()},
        }

    @classmethod
    def from_state_dict(cls, folder: str, saved: dict[str, Any], space: Space) -> "Progress":
        parts = {
            "steering": saved["steering"] and Steering.from_state_dict(saved["steering"]),
            "settings": [
                Setting(x, {name: space[name].to_external_repr(value) for name, value in searched.items()}, seed)
                for x, searched, seed in saved["settings"]
            ],
            "trainings": [Training(**training) for training in saved["trainings"]],
            "checks": {index: Training(**training) for index, training in saved["checks"].items()},
        }
        return cls(folder, **{**saved, **parts})

    def _repeats(self) -> dict[int, Training]:
        """Those within the search. Each repeats the training that was the best at its time."""
        kept = [i for i, training in enumerate(self.trainings) if training.outcome == "better"]
        repeats = (i for i, setting in enumerate(self.settings) if setting.seed)
        return {max((k for k in kept if k < i), default=0): self.trainings[i] for i in repeats}

    def _repeat_of(self, index: int) -> Training | None:
        return (self._repeats() | self.checks).get(index)

    def _noise(self) -> float | None:
        """The difference of f between two seeds, once it has been measured."""
        differences = (abs(repeat.upper_loss - self.trainings[i].upper_loss) for i, repeat in self._repeats().items())
        return next((difference if difference < math.inf else 0.0 for difference in differences), None)


def _monitored(subject: Subject, visit: Visit) -> float | None:
    if subject.objective.monitor is None:
        return None
    value = visit.metric(subject.objective.monitor)
    return value if visit.trained and math.isfinite(value) else subject.objective.sign * math.inf
