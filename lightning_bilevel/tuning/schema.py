"""How a job and its records stand in a study."""

import json
from typing import Any

import optuna
import torch
from lightning_utilities.core.apply_func import apply_to_collection
from optuna.distributions import distribution_to_json
from optuna.trial import TrialState
from torch import Tensor

from lightning_bilevel.errors import SetupError, quoted
from lightning_bilevel.implicit.scale import Scale
from lightning_bilevel.training.checkpoints import FORMAT_VERSION
from lightning_bilevel.tuning.folder import Folder
from lightning_bilevel.tuning.history import Record
from lightning_bilevel.tuning.job import Job
from lightning_bilevel.tuning.rprop import Observation

JOB, RECORD = "tune/job", "tune/record"
"""A user attribute of the study, and one of each trial. A training without a trial is the study's RECORD/name."""
HOLDS_OUT = "holds out rows"
_INLINE = 300
"""The vectors of a larger x lie in a file. MySQL holds 64 KB in an attribute."""


def create(storage: Any, name: str | None, job: Job, pruner: Any) -> optuna.Study:
    """A new study, or the one of this name if it is of the same job as far as a study can know."""
    monitor, mode, _ = job.factory.objective
    direction: Any = "maximize" if mode == "max" else "minimize"
    study = optuna.create_study(
        storage=storage, study_name=name, direction=direction, pruner=pruner, load_if_exists=True
    )
    ours = {
        "search": {name: json.loads(distribution_to_json(one)) for name, one in job.space.distributions.items()},
        "learn": [value.name for value in job.factory.learned],
        "size of x": len(job.untrained.x) if job.untrained else 0,
        "monitor": monitor,
        "mode": mode,
    }
    if JOB not in study.user_attrs and study.direction.name.lower() == direction:
        study.set_metric_names([monitor or "upper_loss"])
        study.set_user_attr(JOB, ours | {"format_version": FORMAT_VERSION, HOLDS_OUT: job.factory.holds_out})
    theirs = study.user_attrs.get(JOB, ours | {"mode": study.direction.name.lower()[:3]})
    if theirs.get("format_version", 0) > FORMAT_VERSION:
        raise SetupError(f"The study {quoted(name)} is of a later release. Upgrade lightning_bilevel.")
    for part in ours:
        check_same(name, part, theirs[part], ours[part])
    return study


def check_same(name: str | None, part: str, theirs: Any, ours: Any) -> None:
    if theirs != ours:
        raise SetupError(
            f"The tuning {quoted(name)} cannot be continued: its `{part}` is {quoted(theirs, 400)}, but this call's is "
            f"{quoted(ours, 400)}. To start anew, leave out `resume` or pass another `study_name`."
        )


def ending(record: Record) -> tuple[float | None, TrialState]:
    """The value and the state of its trial."""
    if record.status == "complete":
        return record.score, TrialState.COMPLETE
    return None, TrialState.PRUNED if record.status == "pruned" else TrialState.FAIL


def dump(record: Record, folder: Folder) -> dict[str, Any]:
    if (seen := record.observation) is None:
        return dict(vars(record))
    parts = vars(seen) | {"scale": seen.scale and vars(seen.scale)}
    if len(seen.x) > _INLINE:
        folder.save(f"{record.name}.pt", parts)
        return vars(record) | {"observation": f"{record.name}.pt"}
    parts = apply_to_collection(parts, Tensor, Tensor.tolist) | {"dtype": str(seen.x.dtype).removeprefix("torch.")}
    return vars(record) | {"observation": parts}


def load(saved: dict[str, Any], folder: Folder) -> Record:
    record = Record(**{name: item for name, item in saved.items() if name not in ("heartbeat", "observation")})
    if isinstance(parts := saved["observation"], str):
        if not (owner := folder_of(record.folder, parts, folder)).has(parts):
            raise SetupError(f"{owner.path}/{parts} is missing. With so large an x, workers must share their folders.")
        parts = owner.load(parts)
    elif parts is not None:
        parts = _with_tensors({n: item for n, item in parts.items() if n != "dtype"}, getattr(torch, parts["dtype"]))
    record.observation = parts and Observation(**parts | {"scale": parts["scale"] and Scale(**parts["scale"])})
    return record


def _with_tensors(item: Any, dtype: torch.dtype) -> Any:
    if isinstance(item, list):
        return torch.tensor(item, dtype=torch.bool if isinstance(item[0], bool) else dtype)
    return {name: _with_tensors(inner, dtype) for name, inner in item.items()} if isinstance(item, dict) else item


def folder_of(written_in: str, name: str, own: Folder) -> Folder:
    """Where a trial's file is: in its own folder if that was moved or copied, and else in that of its worker."""
    return own if own.has(name) else Folder(written_in)
