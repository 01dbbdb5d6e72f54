"""The trainings of one call of `tune`: the search, and then the check on another seed."""

import logging
import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

from lightning.pytorch import Callback, Trainer
from lightning.pytorch.loggers import Logger

from lightning_bilevel import bars
from lightning_bilevel.errors import DivergenceError
from lightning_bilevel.tuning.folder import Folder
from lightning_bilevel.tuning.progress import CHECKS, Progress
from lightning_bilevel.tuning.publishing import log_training
from lightning_bilevel.tuning.rehearsal import Facts
from lightning_bilevel.tuning.result import Tuning
from lightning_bilevel.tuning.sampling import Proposer
from lightning_bilevel.tuning.subject import Setting
from lightning_bilevel.tuning.trainings import Failed, Trainings

log = logging.getLogger(__name__)


@dataclass
class Loop:
    """`save_identity` records which job a folder belongs to."""

    fits: Trainings
    progress: Progress
    proposer: Proposer
    facts: Facts
    budget: int
    loggers: list[Logger]
    save_identity: Callable[[Folder], None]

    def run(self, kept: Any, show: bool | None) -> Tuning:
        """`kept` is the best module so far. With a `show` of None the bar is drawn only on a terminal."""
        subject, steps = self.fits.subject, self.facts.steps
        with bars.progress(show, desc="Tuning", total=self.budget * steps, initial=self._done * steps) as bar:
            try:
                kept, reason = self._search(kept, bar)
                while waiting := self.progress.unchecked(self.budget):
                    setting = self.progress.settings[waiting[0]]._replace(seed=1)
                    name = "check_of_the_best" if waiting[0] else "check_of_the_start"
                    self._train(setting, partial(self.progress.repeat, subject, waiting[0], True), name, bar)
            except (KeyboardInterrupt, SystemExit, InterruptedError):
                self._say_what_is_kept()
                raise
            bar.total = bar.n
        if not math.isfinite(self.progress.best_score):
            raise DivergenceError(
                f"All {self._done} trainings diverged or failed. Check the rate of the lower optimiser, the data for "
                f"NaN, and that the lower loss has a minimum.{self._last_error()}"
            )
        return self._result(kept, reason)

    def save(self) -> None:
        folder = Folder(self.progress.folder)
        self.save_identity(folder)
        folder.save(self.progress.state_dict(self.fits.subject.space))
        folder.promote(self.progress.best)

    @property
    def _done(self) -> int:
        return len(self.progress.trainings) + len(self.progress.checks)

    def _search(self, kept: Any, bar: Any) -> tuple[Any, str]:
        subject = self.fits.subject
        while not (reason := self.progress.end(subject, self.budget)):
            progress, index = self.progress, len(self.progress.trainings)
            if (setting := self.fits.ranks.on_first(partial(progress.propose, subject, self.proposer))) is None:
                return kept, f"The search stopped after {index} of {self.budget} trainings: every value was tried."
            task = (
                partial(progress.repeat, subject, progress.best, False)
                if setting.seed
                else partial(progress.judge, subject, setting)
            )
            trained = self._train(setting, task, f"training_{index + 1}", bar)
            kept = trained if self.progress.best == index else kept
            del trained
        return kept, reason

    def _train(self, setting: Setting, task: Callable[..., Progress], name: str, bar: Any) -> Any:
        fits, first = self.fits, not self.progress.trainings
        bar.set_postfix_str(f"training {self._done + 1}" + f", best {self.progress.best_score:.4g}" * (not first))
        trained, error = None, None
        try:
            ticker = _Ticker(bar, self._done * self.facts.steps, self.facts.steps)
            trained, self.progress = fits.train(setting, partial(task, None), f"{self.progress.folder}/{name}", ticker)
        except Failed as failure:
            cause = failure.__cause__
            if first and not failure.diverged:
                raise cause from cause.__cause__  # type: ignore[misc, union-attr]
            error = None if failure.diverged else f"{type(cause).__name__}: {str(cause).strip()[-300:]}"
            del cause
        if trained is None:  # It left nothing to measure, so the task runs on an untrained module.
            self.progress = fits.rehearse(Setting(setting.x, {}), partial(task, error))[1]
        if error and fits.ranks.rank == 0:
            log.warning("Training %d failed, and the tuning goes on. %s", self._done, error)
        fits.ranks.on_first(self.save)
        log_training(self.loggers, self.progress.records(fits.subject), self.progress.best)
        bar.update(self._done * self.facts.steps - bar.n)
        return trained

    def _say_what_is_kept(self) -> None:
        if self.fits.ranks.rank == 0 and not self.progress.trainings:
            log.info("Stopped before the first training had ended. Nothing is kept.")
        elif self.fits.ranks.rank == 0:
            with suppress(OSError):
                self.save_identity(Folder(self.progress.folder))
            log.info(
                "Stopped. %d trainings are kept in %s, and the same call goes on from there.",
                self._done,
                self.progress.folder,
            )

    def _last_error(self) -> str:
        return next((f" The last error was {t.error}" for t in reversed(self.progress.trainings) if t.error), "")

    def _result(self, kept: Any, reason: str) -> Tuning:
        progress, subject = self.progress, self.fits.subject
        gain = progress.gain(subject)
        helped: bool | None
        if gain is not None:
            helped, verdict = gain.helped, str(gain)
        elif progress.best and progress.random:
            helped, verdict = (
                None,
                f"The gain was not checked on another seed. That takes {CHECKS} more `trainings`.",
            )
        else:
            helped = bool(progress.best)
            verdict = "Nothing in a training is random, so that gain is no noise between seeds." * helped
        searched = subject.own | progress.settings[progress.best].searched
        return Tuning(
            kept,
            progress.records(subject),
            progress.best,
            reason,
            progress.folder,
            helped=helped,
            verdict=verdict,
            monitor=subject.objective.monitor,
            followed=self.facts.followed,
            _job=subject.outline(searched, self.proposer.sampler),
        )


class _Ticker(Callback):
    """Moves the one bar at each step. In a spawned process it has none."""

    def __init__(self, bar: Any, start: int, steps: int) -> None:
        self.bar, self.start, self.steps = bar, start, steps

    def on_train_batch_end(self, trainer: Trainer, *_: Any) -> None:
        if self.bar is not None:
            self.bar.update(self.start + min(trainer.global_step, self.steps) - self.bar.n)

    def __getstate__(self) -> dict[str, Any]:
        return {"bar": None}
