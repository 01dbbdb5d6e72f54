"""Finds the tuning to continue, or starts one, and says which."""

import logging
from contextlib import ExitStack
from functools import partial
from typing import Any

from lightning_bilevel.derivatives.distributed.sharding import sharded_layers
from lightning_bilevel.training.sharded_checkpoints import load_sharded_weights
from lightning_bilevel.tuning.folder import BEST, Folder
from lightning_bilevel.tuning.identity import Identity
from lightning_bilevel.tuning.progress import Progress
from lightning_bilevel.tuning.sampling import Proposer
from lightning_bilevel.tuning.subject import Subject
from lightning_bilevel.tuning.trainings import Trainings
from lightning_bilevel.tuning.visits import Visit

log = logging.getLogger(__name__)


def find_earlier(
    root: str, identity: Identity, subject: Subject, proposer: Proposer, budget: int, trusting: bool, locks: ExitStack
) -> Progress | None:
    """The latest tuning under `root` that this call can continue. It stays locked until `locks` is closed."""
    reasons = []
    for folder in Folder.earlier(root):
        with ExitStack() as attempt:
            found = identity.difference(folder) or _opened(folder, subject, proposer, budget, trusting, attempt)
            if isinstance(found, Progress):
                locks.push(attempt.pop_all())
                log.info("Continuing the tuning in %s after training %d.", folder.path, len(found.trainings))
                return found
        reasons.append(f"The tuning in {folder.path} is not continued: {found}.")
    if reasons:
        log.info("Starting anew. %s", reasons[0])
    return None


def _opened(
    folder: Folder, subject: Subject, proposer: Proposer, budget: int, trusting: bool, locks: ExitStack
) -> Progress | str:
    """Its progress, or why it cannot go on."""
    if not folder.lock(locks):
        return "another call is working in it"
    if (state := folder.state()) is None:
        return "it has no finished training that can be read"
    progress = Progress.from_state_dict(folder.path, state, subject.space)
    if progress.budget >= budget or len(progress.trainings) > progress.searching_budget(subject, budget):
        return "it has had its trainings. A larger `trainings` would extend it"
    folder.promote(progress.best)
    if folder.holds_shards() and not trusting:
        return "torch reads a folder of shards with pickle. If you trust that folder, pass `resume=True`"
    if not (folder.holds_shards() or folder.load(BEST)):
        return "its checkpoint is missing, damaged, or holds more than weights"
    if not proposer.replay(progress.history(subject), partial(progress.used, subject)):
        return "the sampler does not propose the same values again. Give it a seed"
    if progress.budget:
        folder.keep_result(progress.budget)
        progress.budget = 0
    return progress


def best_module(fits: Trainings, progress: Progress) -> Any:
    """A module may get its parameters only in a fit, so the weights are loaded at the end of a rehearsal."""
    return fits.rehearse(progress.settings[progress.best], partial(_load_best, progress.folder))[0]


def _load_best(folder: str, visit: Visit) -> None:
    if sharded_layers(visit.module):
        load_sharded_weights(visit.module, f"{folder}/{BEST}")
    else:
        weights = visit.ranks.on_first(lambda: Folder(folder).load(BEST))
        visit.module.load_state_dict(weights["state_dict"])
