"""The loop of one call: ask the study for a training, run it, and tell the study how it went."""

import logging
import math
import time
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import product
from typing import Any

from lightning.pytorch import Callback
from optuna.samplers import BaseSampler

from lightning_bilevel import bars
from lightning_bilevel.errors import DivergenceError
from lightning_bilevel.ordinary.factory import Setting
from lightning_bilevel.ordinary.runner import BarCallback
from lightning_bilevel.training.weights import load_weights, read_weights
from lightning_bilevel.tuning.history import NO_TRIAL, Record, StudyHistory, digest
from lightning_bilevel.tuning.job import Job
from lightning_bilevel.tuning.result import Tuning, result_of
from lightning_bilevel.tuning.sampler import propose
from lightning_bilevel.tuning.saving import Logs
from lightning_bilevel.tuning.step import SMALL, Step
from lightning_bilevel.tuning.study import SharedStudy
from lightning_bilevel.tuning.trial import Pruning, Task, run_trial
from lightning_bilevel.tuning.verdict import LEAST_BUDGET, check_seeds, conclude

log = logging.getLogger(__name__)

_NOTHING = 0.001
"""A gain under this fraction of f's scale is worth no training."""
_OVERFITS = 2
"""The search ends after this many steps that help the fitted upper data and not the held-out part."""
_PATIENCE = 0.2
"""The seconds between two looks at what the other workers are doing."""


@dataclass
class Worker:
    """Under DDP every process trains, and the first alone asks and tells. `deadline` is a `time.monotonic`."""

    job: Job
    study: SharedStudy
    logs: Logs
    sampler: BaseSampler | None
    budget: int
    deadline: float
    _drawn: set[int] = field(default_factory=set)
    _checked: set[tuple[int, int]] = field(default_factory=set)

    def run(self, show: bool | None) -> Tuning:
        """With a `show` of None the bar is drawn only on a terminal."""
        job, on_first, kept = self.job, self.job.runner.ranks.on_first, {}
        with bars.progress(show, desc="Tuning", total=self.budget * job.steps) as bar:
            try:
                while isinstance(task := on_first(partial(self._ask, bar)), Task):
                    module, record = self._train(task, bar)
                    if on_first(partial(self._tell, record)):
                        kept = {record.number: module}
                    del module
            except (KeyboardInterrupt, SystemExit, InterruptedError):
                if job.runner.ranks.rank == 0:
                    self._say_what_is_kept()
                raise
            finally:
                self.study.abandon()
            bar.total = bar.n
        reason, history = task
        if history.best is None:
            last = next((f" The last error was {one.error}" for one in history.finished[::-1] if one.error), "")
            raise DivergenceError(
                f"All {len(history)} trainings diverged, failed or were pruned. Check the rate of the lower optimiser, "
                f"the data for NaN, and that the lower loss has a minimum.{last}"
            )
        best, gain = conclude(history, job.doubt, self._how_to_continue())
        module = kept[best.number] if best.number in kept else self._restore(best)
        on_first(partial(self.study.save_best, best))
        return result_of(job, history, best, gain, module, reason, self.logs.folder, on_first(self.study.snapshot))

    def _ask(self, bar: Any) -> Task | tuple[str, StudyHistory]:
        """The next training, or why there is none. While that depends on other workers' trainings, it waits."""
        while True:
            history = self.study.history()
            bar.update(len(history) * self.job.steps - bar.n)
            bar.set_postfix_str(f"best {history.best.score:.4g}" if history.best else "")
            if history.best and time.monotonic() > self.deadline:
                return f"The time was up after {len(history)} of {self.budget} trainings.", history
            task = self._search(history)
            if isinstance(task, str):
                self.study.abandon()  # A trial that it got in a race, and has no use for.
                task = (all(record.seed for record in history.running) and self._check(history)) or task
            if isinstance(task, str) and not history.running:
                return task, history
            if not isinstance(task, Task):
                time.sleep(_PATIENCE)
            elif record := self.study.begin(task.record, self._own_sampler(history, task.record), len(history)):
                self._drawn.add(record.number)
                return replace(task, record=record)

    def _search(self, history: StudyHistory) -> Task | str | None:
        """The next training of the search, why there is none, or None if that is not known yet."""
        job, running = self.job, [record for record in history.running if not record.seed]
        records, untrained = history.finished + running, job.untrained
        if not all(record.folder for record in running):  # A worker is about to say what it trains.
            return None
        if not any(record.is_start for record in records):
            is_trial = self.sampler is None or len(job.space.inside(job.space.own)) == len(job.space.distributions)
            return Task(Record(0 if is_trial else NO_TRIAL, job.space.own, digest(untrained and untrained.x), True))
        seen = history.observations()
        step = Step(seen, untrained.loss, untrained.bounds, bool(job.space)) if untrained and seen else None
        if reason := self._end(history, len(records), step):
            return reason
        task, pending = Task(Record(0, {}, digest(untrained and untrained.x))), [one.x_digest for one in running]
        if step is not None:
            x = next((x for x in step.candidates() if job.space or digest(x) not in pending), None)
            scale = None if step.rprop.scale.provisional else step.rprop.scale
            task = Task(Record(0, {}, digest(x)), x, step.rprop.centre.x, scale, step.useful)
        if not job.space:
            return None if task.x is None else task
        if self.sampler is None:
            used = [record.params for record in records if record.x_digest == task.record.x_digest]
            if (params := propose(job.space, history, used)) is None:
                return f"The search stopped after {len(records)} of {self.budget} trainings: every value was tried."
            task.record.params = params
        return task

    def _end(self, history: StudyHistory, count: int, step: Step | None) -> str | None:
        """Why the search should not go on, if that is so."""
        is_checked = (budget := self.budget) >= LEAST_BUDGET and (history.best is None or history.best.random)
        if count >= (most := budget - 2 * check_seeds(budget) if is_checked else budget):
            used = f"The search used its {most} trainings." if is_checked else f"All {budget} trainings were used."
            is_spent = step is not None and step.gain <= SMALL * step.rprop.loss_scale
            return used if is_spent else f"{used} More `trainings` may gain more."
        stopped = f"The search stopped after {count} of {budget} trainings"
        if self.study.stopped or getattr(self.sampler, "is_exhausted", lambda _: False)(self.study.study):
            return f"{stopped}: every value of the sampler was tried."
        if step is None or step.joint:
            return None
        if history.outcomes.count("overfitted") >= _OVERFITS:
            return f"{stopped}: x has begun to overfit, and no longer helps the upper data that were held back from it."
        if step.gain <= _NOTHING * step.rprop.loss_scale:
            return f"{stopped}: another would gain about {step.gain:.2g}, too little to tell from noise."
        return None

    def _check(self, history: StudyHistory) -> Task | None:
        """A repeat on another seed, if the budget has room for its pair. One that failed in another call runs again."""
        seeds = min(check_seeds(self.budget), (self.budget - len(history.finished)) // 2)
        ended = {key for key, check in history.checks.items() if check.status != "failed"}
        begun = ended | self._checked | {(record.number, record.seed) for record in history.running}
        for seed, record in product(range(1, seeds + 1), history.to_check()):
            if (record.number, seed) not in begun:
                self._checked.add((record.number, seed))
                return _repeat(record, seed)
        return None

    def _own_sampler(self, history: StudyHistory, record: Record) -> BaseSampler | None:
        """The user's, if it is to choose. A seeded one first draws for the trials that other calls ran."""
        if self.sampler is None or record.is_start or record.seed or not self.job.space:
            return None
        others = {one.number for one in history.finished + history.running if not one.is_start} - self._drawn
        for trial in (trial for trial in self.study.study.get_trials(deepcopy=False) if trial.number in others):
            self._drawn.add(trial.number)
            for name, distribution in self.job.space.distributions.items():
                with suppress(ValueError):  # The trial was another sampler's.
                    self.sampler.sample_independent(self.study.study, trial, name, distribution)
        return self.sampler

    def _train(self, task: Task, bar: Any) -> tuple[Any, Record]:
        record, monitor = task.record, self.job.factory.objective.monitor
        callbacks: list[Callback] = [BarCallback(bar, self.job.steps)]
        if self.study.pruner is not None and monitor is not None and not record.seed:
            callbacks.append(Pruning(self.study.trial, monitor, record.is_start))
        with self.logs.run(record, self.job, callbacks) as options:
            return run_trial(self.job, task, callbacks, **options)

    def _tell(self, record: Record) -> bool:
        """Whether it is the best so far."""
        before = self.study.history()
        ours = StudyHistory([*before.finished, record], before.objective)
        self.study.finish(record, "another seed" if record.seed else ours.outcomes[ours.finished.index(record)])
        if record.error:
            log.warning("Training %d failed, and the tuning goes on. %s", record.number + 1, record.error)
        self.study.remove_checkpoints(history := self.study.history())
        self.logs.add(record, history)
        return not record.seed and history.best is not None and history.best.number == record.number

    def _restore(self, best: Record) -> Any:
        """The module of a training that another call ran. It may get its parameters only in a fit."""
        job, task = self.job, _repeat(best, seed=0)
        path = job.runner.ranks.on_first(lambda: self.study.checkpoint(best))
        if all(job.runner.ranks.gather(lambda: read_weights(path) is not None)):
            setting = Setting(job.space.changes(best.params), task.x)
            return job.runner.dry_run(setting, partial(_load, path)).module
        log.warning("%s cannot be read here, so that training is run again.", path)
        task.record.folder, task.useful = self.logs.folder, -math.inf
        module, again = run_trial(job, task, ())
        if again.status != "complete":
            raise DivergenceError(f"The best training did not end when it was run again. {again.error or ''}")
        best.upper_loss, best.monitored, best.folder = again.upper_loss, again.monitored, again.folder
        best.overall = again.overall
        return module

    def _how_to_continue(self) -> str:
        return "the same call" if self.study.name else "the same call with `resume=True`"

    def _say_what_is_kept(self) -> None:
        if count := len(self.study.history()):
            how = self._how_to_continue()
            log.info("Stopped. %d trainings are kept in %s. To continue, run %s.", count, self.logs.folder, how)
        else:
            log.info("Stopped before the first training had ended. Nothing is kept.")


def _repeat(record: Record, seed: int) -> Task:
    x = record.observation.x if record.observation and not record.is_start else None
    return Task(Record(record.number, record.params, record.x_digest, record.is_start, seed), x)


def _load(path: str, fit: Any) -> None:
    load_weights(fit.module, path)
