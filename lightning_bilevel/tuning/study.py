"""The Optuna study that holds all the state of a tuning, and that its workers share."""

import logging
import math
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from typing import Any

import optuna
from optuna.samplers import BaseSampler, PartialFixedSampler, RandomSampler
from optuna.trial import FrozenTrial, TrialState

from lightning_bilevel import files
from lightning_bilevel.errors import SetupError, quoted
from lightning_bilevel.ordinary.call import BEST
from lightning_bilevel.tuning import schema
from lightning_bilevel.tuning.folder import FORMAT_3, JOURNAL, STUDY_NAME, TABLE, Folder
from lightning_bilevel.tuning.history import NO_TRIAL, Record, StudyHistory
from lightning_bilevel.tuning.job import Job
from lightning_bilevel.tuning.migration import is_format_3, migrate
from lightning_bilevel.tuning.space import suggest

log = logging.getLogger(__name__)

HEARTBEAT, GRACE = 5.0, 30.0
"""The seconds between a worker's signs of life, and those without one after which its training counts as lost."""


class SharedStudy:
    """Only the first process of a call opens it.

    A trial has its record as a user attribute. So has the study for each check on another seed, since as a trial that
    would compete for `best_value`. A training that was interrupted is a failed trial that counts for nothing.

    Attributes:
        trial: The one that this worker is running.
        stopped: Whether the sampler has ended the search.
    """

    def __init__(self, root: str, storage: Any, name: str | None, resume: bool, pruner: Any) -> None:
        if not (name is None or (isinstance(name, str) and name)):
            raise SetupError(f"`study_name` got {quoted(name)}. Pass a string.")
        if not (storage is None or isinstance(storage, optuna.storages.BaseStorage) or "://" in str(storage)):
            raise SetupError('`storage` must be a database URL, such as "sqlite:///tune.db", or one of Optuna\'s.')
        self.root, self.storage, self.name, self.resume, self.pruner = root, storage, name, resume, pruner
        self.trial: optuna.Trial | None = None
        self.stopped = False
        self._signs: dict[str, tuple[Any, float]] = {}
        self._records: dict[int, Record] = {}
        self._seen: set[int] = set()
        self._running: tuple[Callable[[Any], None], Callable[[], None]] | None = None

    def open(self, job: Job) -> str:
        """Join or make the study, and give the path of this call's folder."""
        self.job, self.folder = job, self._folder()
        name = self.name or (self.folder.name if self.storage is None else None)
        name = self.folder.read(STUDY_NAME).decode() if self.folder.has(STUDY_NAME) else name
        if self.storage is None and self.folder.has(FORMAT_3) and not self.folder.has(JOURNAL):
            migrate(self.folder, job, name)
        self._storage = self.folder.journal() if self.storage is None else _connect(self.storage)
        self.study = schema.create(self._storage, name, job, self.pruner)
        if self.storage is not None:
            self.folder.write(STUDY_NAME, self.study.study_name.encode())
        # Without a name no other worker can be there, so whatever was running is lost.
        history = self.history(GRACE if self.name else 0.0)
        if len(history):
            log.info("Continuing the tuning in %s after %d trainings.", self.folder.path, len(history))
        return self.folder.path

    def holds_out(self) -> bool:
        """Whether its trainings leave validation rows for the verdict."""
        return bool(self.study.user_attrs[schema.JOB][schema.HOLDS_OUT])

    def _folder(self) -> Folder:
        if self.name is not None and self.storage is None:
            return Folder.named(self.root, self.name)
        latest = Folder.latest(self.root)
        name = latest.read(STUDY_NAME).decode() if latest and latest.has(STUDY_NAME) else None
        if latest is None or not (name or latest.has(JOURNAL) or is_format_3(latest)):
            if self.resume and self.name is None:
                log.info("There is no tuning under %s that can be continued, so this one starts anew.", self.root)
        elif self.resume and self.name in (None, name):
            if (name is None) != (self.storage is None):
                advice = "Pass the same `storage` again" if name else "Leave out `storage`"
                raise SetupError(f"The study of {latest.path} lies in another storage. {advice}, or `resume`.")
            return latest
        elif self.name is None and not latest.has(TABLE):
            how = f"`study_name={name or latest.name!r}`{' and its `storage`' if name else ''}"
            log.info("Starting anew. The tuning in %s is unfinished. To continue that, pass %s.", latest.path, how)
        return Folder.new(self.root)

    def history(self, grace: float | None = None) -> StudyHistory:
        """With the running trainings whose workers have given a sign of life within the `grace`."""
        records, grace = [], GRACE if grace is None else grace
        for trial in (trials := self._started()):
            saved = trial.user_attrs.get(schema.RECORD)
            if trial.state.is_finished():
                records += [self._finished(trial)] if saved and saved["status"] != "running" else []
                continue
            if not saved and self.trial is not None and trial.number >= self.trial.number:
                continue  # Workers that have a trial choose its values in turn.
            record = schema.load(saved, self.folder) if saved else Record(trial.number, {})
            if (is_alive := self._is_alive(str(trial.number), saved, grace)) or record.status != "running":
                records.append(record)
            if saved and not is_alive:
                self._tell(trial.number, *schema.ending(record), RandomSampler())
        for key, saved in self.study.user_attrs.items():
            if (
                key.startswith(schema.RECORD)
                and saved
                and (saved["status"] != "running" or self._is_alive(key, saved, grace))
            ):
                records.append(schema.load(saved, self.folder))
        self._seen = {trial.number for trial in trials}
        return StudyHistory(records, self.job.factory.objective)

    def begin(self, record: Record, sampler: BaseSampler | None, finished: int) -> Record | None:
        """Claim a training, with the sampler's values if one is given. None if a worker has just claimed another."""
        record, space = replace(record, folder=self.folder.path), self.job.space
        if self.folder.has(TABLE):
            self.folder.keep_result(finished)
        if record.seed or record.number == NO_TRIAL:
            self._beat(partial(self.study.set_user_attr, f"{schema.RECORD}/{record.name}"), record)
            return record
        if self.trial is None and {trial.number for trial in self._started()} == self._seen:
            self.study.sampler = RandomSampler()
            self.trial = self.study.ask()
        if (trial := self.trial) is None:
            return None
        started = {other.number: other for other in self._started()}
        if any(number < trial.number for number in started.keys() - self._seen):
            return None  # The trial stays this worker's, for what it proposes next.
        fixed = space.inside(record.params)
        self.study.sampler = self._sampler = sampler or PartialFixedSampler(fixed, RandomSampler())
        self._sampler.before_trial(self.study, started[trial.number])
        params = {
            name: suggest(trial, name, one) for name, one in space.distributions.items() if sampler or name in fixed
        }
        record = replace(record, number=trial.number, params=record.params | params)
        self._beat(partial(trial.set_user_attr, schema.RECORD), record)
        return record

    def finish(self, record: Record, outcome: str) -> None:
        assert self._running is not None
        (write, stop), trial, self._running = self._running, self.trial, None
        stop()
        try:
            write(schema.dump(record, self.folder))
            for name, value in (record.learned | {"outcome": outcome}).items() if trial else ():
                trial.set_user_attr(name, value)  # type: ignore[union-attr]
        except RuntimeError:
            log.warning("The other workers took %s for lost, so it does not count.", record.name)
            trial = None
        if trial is not None:
            self._tell(trial.number, *schema.ending(record), self._sampler)
        self.trial = None

    def abandon(self) -> None:
        """Let the others know at once that the present training is lost."""
        with suppress(Exception):  # The cause may be that the storage is gone.
            if self._running is not None:
                self._running[1]()
                self._running[0](None)
            if self.trial is not None:
                self._tell(self.trial.number, None, TrialState.FAIL, RandomSampler())
        self.trial = self._running = None

    def checkpoint(self, record: Record) -> str:
        return f"{schema.folder_of(record.folder, f'{record.name}.ckpt', self.folder).path}/{record.name}.ckpt"

    def save_best(self, best: Record) -> None:
        self.folder.copy(self.checkpoint(best), BEST)

    def remove_checkpoints(self, history: StudyHistory) -> None:
        """Those of the trainings that can no longer be kept."""
        first_running = min((record.number for record in history.running if not record.seed), default=math.inf)
        for record in history.finished:
            is_open = record.held_back_loss is not None and record.number > first_running
            if not (record is history.best or record.is_start or is_open):
                with suppress(FileNotFoundError):  # Another worker was quicker.
                    files.remove(self.checkpoint(record))

    def snapshot(self) -> optuna.Study:
        """A copy in memory, which outlasts the folder and the connection."""
        name, memory = self.study.study_name, optuna.storages.InMemoryStorage()
        optuna.copy_study(from_study_name=name, from_storage=self._storage, to_storage=memory)
        return optuna.load_study(study_name=name, storage=memory)

    def _started(self) -> list[FrozenTrial]:
        return [trial for trial in self.study.get_trials(deepcopy=False) if trial.state != TrialState.WAITING]

    def _finished(self, trial: FrozenTrial) -> Record:
        if trial.number not in self._records:
            self._records[trial.number] = schema.load(trial.user_attrs[schema.RECORD], self.folder)
        return self._records[trial.number]

    def _is_alive(self, key: str, saved: Any, grace: float) -> bool:
        """By this machine's clock alone, since those of the workers may differ."""
        sign, now = saved and saved.get("heartbeat"), time.monotonic()
        if key not in self._signs or self._signs[key][0] != sign:
            self._signs[key] = sign, now if grace else -math.inf
        return now - self._signs[key][1] < grace

    def _beat(self, write: Callable[[Any], None], record: Record) -> None:
        saved, stopped = schema.dump(record, self.folder), threading.Event()

        def beat() -> None:
            while not stopped.wait(HEARTBEAT):
                with suppress(Exception):  # The next may get through.
                    write(saved | {"heartbeat": time.time()})

        def stop() -> None:
            stopped.set()
            thread.join()

        write(saved | {"heartbeat": time.time()})
        (thread := threading.Thread(target=beat, daemon=True)).start()
        self._running = write, stop

    def _tell(self, number: int, score: float | None, state: TrialState, sampler: BaseSampler) -> None:
        self.study.sampler = sampler
        try:
            self.study.tell(number, score, state, skip_if_finished=True)
        except RuntimeError:  # Outside `optimize`, that is what comes of a sampler's `study.stop()`.
            self.stopped |= not isinstance(sampler, RandomSampler | PartialFixedSampler)


def _connect(storage: Any) -> Any:
    """Workers that start together on a new database race to make its tables."""
    from sqlalchemy.exc import DBAPIError, SQLAlchemyError  # Slow to import.

    for attempt in range(1, 5):
        try:
            return optuna.storages.get_storage(storage)
        except (ImportError, SQLAlchemyError, AssertionError) as error:
            if attempt == 4 or not isinstance(error, DBAPIError | AssertionError):
                raise SetupError(f"`storage` cannot be opened. {type(error).__name__}: {error}") from None
            time.sleep(attempt / 2)


@contextmanager
def quiet_optuna() -> Iterator[None]:
    level = optuna.logging.get_verbosity()
    try:
        optuna.logging.set_verbosity(optuna.logging.ERROR)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", optuna.exceptions.ExperimentalWarning)
            yield
    finally:
        optuna.logging.set_verbosity(level)
