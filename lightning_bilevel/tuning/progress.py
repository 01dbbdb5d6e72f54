"""Where a tuning stands. Its methods run at the end of a fit, on every process alike, and save what they find."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, TypeVar

from torch import Tensor

from lightning_bilevel import files
from lightning_bilevel.derivatives import NonFinite
from lightning_bilevel.derivatives.distributed.ranks import Ranks
from lightning_bilevel.errors import SetupError
from lightning_bilevel.training.sharded_checkpoints import load_sharded_weights
from lightning_bilevel.tuning import identity
from lightning_bilevel.tuning.evaluator import TrialEvaluator
from lightning_bilevel.tuning.folder import BEST, Folder
from lightning_bilevel.tuning.result import Training, flatten
from lightning_bilevel.tuning.search import Search, Trial
from lightning_bilevel.tuning.trainings import Visit
from lightning_bilevel.tuning.trials import Beginning, measure_beginning, measure_trial, safeguard_step

T = TypeVar("T")

_SMALL, _NOTHING = 0.01, 0.001
"""Fractions of f's scale: a gain that is worth comparing with the noise between seeds, and one worth no training."""
_OVERFITS = 2
"""The tuning ends after this many steps that help the fitted upper data and not the held-out part."""


@dataclass
class Progress:
    """All that is needed to go on.

    Attributes:
        next_x: Where to train next.
        gain: The fall of f to expect from that.
        noise: The difference of f between two seeds, once it has been measured. Zero if nothing is random.
    """

    folder: str
    beginning: Beginning
    next_x: Tensor
    best_x: Tensor
    trainings: list[Training] = field(default_factory=list)
    best: int = 0
    signature: list[float] = field(default_factory=list)
    search: Search | None = None
    gain: float = math.inf
    noise: float | None = None
    reported: bool = False

    @property
    def best_loss(self) -> float:
        return self.trainings[self.best].upper_loss if self.trainings else math.inf

    def end(self, budget: int) -> str | None:
        """Why no further training should follow, if that is so."""
        done = f"It stopped after {len(self.trainings)} of {budget} trainings"
        if len(self.trainings) >= budget:
            more = self.search is not None and self.gain > _SMALL * self.search.scale
            return f"All {budget} trainings were used.{' More `trainings` may gain more.' * more}"
        if sum(training.outcome == "overfitted" for training in self.trainings) >= _OVERFITS:
            return f"{done}: x has begun to overfit, and no longer helps the upper data that were held back from it."
        done = f"{done}: another would gain about {self.gain:.2g}"
        if self.noise and self.gain < self.noise:
            return f"{done}, less than the noise between seeds, which is {self.noise:.2g}."
        if self.search is not None and self.gain <= _NOTHING * self.search.scale:
            return f"{done}, too little to tell from noise."
        return None

    def wants_noise(self, budget: int) -> bool:
        """Whether to train under the best x again with another seed. That must be able to save a training."""
        small = self.search is not None and self.gain < _SMALL * self.search.scale
        return small and self.noise is None and len(self.trainings) + 2 <= budget

    def judge(self, visit: Visit) -> "Progress":
        """Take in the training under `next_x`, and choose the next."""
        evaluator, search = TrialEvaluator(visit.trainer, visit.module, visit.loaders), self.search
        known = None if search is None or search.scales.provisional else search.scales
        trial, scales = measure_trial(evaluator, visit.first_y, visit.trained, self.beginning, known)
        better = trial.loss < self.best_loss
        kept = self.trainings[self.best].held_back_loss if self.trainings else None
        overfits = better and kept is not None and trial.held_back is not None and trial.held_back > kept
        if search is None:
            search = self.search = Search.start(scales, trial, self.beginning.loss)
        else:
            search.scales = scales if better else search.scales
            search.observe(trial, overfits)
        outcome = _outcome(trial, first=not self.trainings, better=better, overfits=overfits)
        self.trainings.append(Training(trial.loss, flatten(visit.module.upper_values()), outcome, trial.held_back))
        if better and not overfits:
            self.best, self.best_x = len(self.trainings) - 1, trial.x
            self.signature = identity.signature(evaluator, trial.loss)
            self.noise = self.noise if evaluator.is_random() else 0.0
            visit.trainer.save_checkpoint(Folder(self.folder).candidate(self.best), weights_only=True)
        step, self.gain = search.propose()
        self.next_x = safeguard_step(evaluator, search.scales, search.centre.x, step, self.beginning)
        if evaluator.problem.region.acts_on("upper"):
            if self.next_x.equal(search.centre.x) and not search.misses:  # One look inwards checks the hypergradient.
                self.next_x = safeguard_step(evaluator, search.scales, search.centre.x, -step, self.beginning)
            if any(self.next_x.equal(tried.x) for tried in (search.centre, *search.near)):
                self.gain = 0.0
        return self._save(visit)

    def repeat(self, visit: Visit) -> "Progress":
        """Take in the training under `best_x` with another seed."""
        try:
            loss = (
                TrialEvaluator(visit.trainer, visit.module, visit.loaders).upper_losses()[0]
                if visit.trained
                else math.inf
            )
        except NonFinite:
            loss = math.inf
        self.noise = abs(loss - self.best_loss) if loss < math.inf else 0.0
        self.trainings.append(Training(loss, self.trainings[self.best].values, "another seed"))
        return self._save(visit)

    def save(self) -> None:
        folder = Folder(self.folder)
        state = {
            **{name: value for name, value in vars(self).items() if name != "folder"},
            "beginning": list(self.beginning),
            "trainings": list(map(vars, self.trainings)),
            "search": self.search and self.search.state_dict(),
        }
        folder.save(state)
        folder.promote(self.best)

    def _save(self, visit: Visit) -> "Progress":
        self.reported = False
        _on_first_process(visit, self.save)
        return self


@dataclass
class Opener:
    """Finds the tuning to continue, or starts one."""

    root: str
    budget: int

    def __call__(self, visit: Visit) -> Progress:
        """When it continues one, the module is left with the best weights so far."""
        evaluator, key = TrialEvaluator(visit.trainer, visit.module, visit.loaders), identity.key_of(visit)
        x = evaluator.problem.x.read().cpu()
        try:
            beginning = measure_beginning(evaluator)
        except NonFinite as failure:
            raise SetupError(
                f"At the starting point {failure}, which is not finite. Start inside the loss's domain, and check the "
                "data for NaN."
            ) from None
        sharded = bool(evaluator.problem.sharded_layers)
        for progress, weights in _on_first_process(visit, lambda: self._unfinished(key, beginning, sharded)):
            if sharded:
                load_sharded_weights(visit.module, f"{progress.folder}/{BEST}")
            else:
                visit.module.load_state_dict(weights)
            with suppress(NonFinite):
                if identity.agree(identity.signature(evaluator, evaluator.upper_losses()[0]), progress.signature):
                    return progress
        return Progress(_on_first_process(visit, lambda: Folder.new(self.root, key).path), beginning, x, x)

    def _unfinished(self, key: str, beginning: Beginning, sharded: bool) -> list[tuple[Progress, dict[str, Any]]]:
        """The latest one, with its best weights. One that has used up fewer trainings than now allowed counts too."""
        for folder, state in Folder.earlier(self.root, key):
            progress = _rebuild(folder, state)
            more = not progress.reported or (len(progress.trainings) < self.budget and not progress.end(self.budget))
            if more and len(progress.trainings) <= self.budget and identity.agree([*beginning], [*progress.beginning]):
                folder.promote(progress.best)
                if sharded and files.exists(f"{folder.path}/{BEST}"):
                    return [(progress, {})]
                if checkpoint := folder.load(BEST):
                    return [(progress, checkpoint["state_dict"])]
        return []


def _rebuild(folder: Folder, state: dict[str, Any]) -> Progress:
    parts = {
        "beginning": Beginning(*state["beginning"]),
        "trainings": [Training(**training) for training in state["trainings"]],
        "search": Search.from_state_dict(state["search"]),
    }
    return Progress(folder.path, **{**state, **parts})


def _outcome(trial: Trial, first: bool, better: bool, overfits: bool) -> str:
    if trial.dead:
        return "dead" if trial.loss < math.inf else "diverged"
    return "start" if first else "overfitted" if overfits else "better" if better else "worse"


def _on_first_process(visit: Visit, work: Callable[[], T]) -> T:
    """What `work` gives there, on every process. If it fails, they all do."""
    trainer = visit.trainer
    ranks = Ranks(trainer.global_rank, trainer.world_size)
    return ranks.gather(lambda: [work()] if trainer.is_global_zero else [])[0][0]
