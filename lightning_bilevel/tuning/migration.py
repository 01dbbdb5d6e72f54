"""The study of a folder of format 3, which kept its trainings in a file of its own."""

import tempfile
from dataclasses import replace
from typing import Any

from optuna import copy_study
from optuna.storages import InMemoryStorage
from optuna.trial import create_trial

from lightning_bilevel.errors import SetupError
from lightning_bilevel.implicit.scale import Scale
from lightning_bilevel.ordinary.call import BEST
from lightning_bilevel.tuning.folder import FORMAT_3, JOURNAL, Folder
from lightning_bilevel.tuning.history import Record, StudyHistory, digest
from lightning_bilevel.tuning.job import Job
from lightning_bilevel.tuning.rprop import Observation
from lightning_bilevel.tuning.schema import HOLDS_OUT, JOB, RECORD, check_same, create, dump, ending


def is_format_3(folder: Folder) -> bool:
    """Format 2 has a file of the same name, but no record of its job."""
    return folder.has(FORMAT_3) and folder.has("job.json")


def migrate(folder: Folder, job: Job, name: str | None) -> None:
    """Write the journal of a folder of format 3. Its own files stay, and so does a copy of its result."""
    try:
        state = folder.load(FORMAT_3)
        settings, learned, trainings = state["settings"], state["steering"], state["trainings"]
    except Exception as error:
        raise SetupError(
            f"{folder.path}/{FORMAT_3} is damaged or too old. To start anew, leave out `resume`."
        ) from error
    distributions, sign = job.space.distributions, job.factory.objective.sign
    check_same(
        name, "size of x", len(learned["next_x"]) if learned else 0, (job.untrained and len(job.untrained.x)) or 0
    )
    check_same(name, "monitor", trainings[0]["monitored"] is not None, job.factory.objective.monitor is not None)
    search = learned["search"] if learned else {}
    known = {digest(seen["x"]): seen for seen in (search["centre"], *search["near"])} if search else {}
    tried, checks = iter(learned["tried"] if learned else ()), dict(state["checks"])
    records: dict[int, Record] = {}

    def record_of(training: dict[str, Any], start: Record) -> Record:
        status: Any = training["outcome"] if training["outcome"] in ("failed", "diverged") else "complete"
        figures = {key: training[key] for key in ("upper_loss", "held_back_loss", "monitored", "error")}
        return replace(start, status=status, learned=training["values"], random=state["random"], **figures)

    for index, ((_, searched, seed), training) in enumerate(zip(settings, trainings, strict=True)):
        if seed:  # A repeat of the training that was the best at its time.
            checks.setdefault(max([0, *(i for i in records if trainings[i]["outcome"] == "better")]), training)
            continue
        if index:
            check_same(name, "search", sorted(searched), sorted(distributions))
        try:
            params = {key: distributions[key].to_external_repr(value) for key, value in searched.items()}
        except IndexError:
            params = {}
        check_same(name, "search", sorted(searched), sorted(job.space.inside(params)))
        start = Record(len(records), params or job.space.own, is_start=not index, folder=folder.path)
        records[index] = record = record_of(training, start)
        if learned:  # It kept the hypergradients of the five nearest trainings.
            x, loss = next(tried)
            seen = known.get(digest(x), {"gradient": 0 * x, "dead": training["outcome"] == "dead", "weak": False})
            scale = None if index else Scale(**search["scales"])
            record.observation = Observation(x, loss, seen["gradient"], seen["dead"], seen["weak"], scale)
    history, best = StudyHistory(list(records.values()), job.factory.objective), records[state["best"]]
    check_same(name, "mode", "the other" if history.best not in (best, None) else sign, sign)

    folder.keep_result(state["budget"] or len(trainings) + len(state["checks"]))
    waiting = f"training_{state['best'] + 1}.ckpt"  # A checkpoint lay there until it became the best.
    folder.copy(f"{folder.path}/{waiting if folder.has(waiting) else BEST}", f"{best.name}.ckpt")
    study = create(memory := InMemoryStorage(), name, job, None)
    study.set_user_attr(JOB, study.user_attrs[JOB] | {HOLDS_OUT: False})
    for record, outcome in zip(history.finished, history.outcomes, strict=True):
        params, (value, ended) = job.space.inside(record.params), ending(record)
        attributes = record.learned | {"outcome": outcome, RECORD: dump(record, folder)}
        inside = {key: distributions[key] for key in params}
        study.add_trial(
            create_trial(state=ended, value=value, params=params, distributions=inside, user_attrs=attributes)
        )
    for index, training in checks.items():
        check = record_of(training, replace(records[index], seed=1, observation=None))
        study.set_user_attr(f"{RECORD}/{check.name}", dump(check, folder))
    with tempfile.TemporaryDirectory() as draft:  # So that the journal appears whole or not at all.
        copy_study(from_study_name=study.study_name, from_storage=memory, to_storage=Folder(draft).journal())
        folder.write(JOURNAL, Folder(draft).read(JOURNAL))
