"""The searched values of the next training, where the user has no sampler of their own."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import optuna
from scipy.stats import qmc

from lightning_bilevel.tuning.history import StudyHistory
from lightning_bilevel.tuning.space import Space, between

_STARTUP = 3
"""Trainings before the Gaussian process takes over, the user's own among them."""
_STALLED = 4
"""After each 4 trainings in a row without a gain, one takes a proposal as it is."""
_OUTLIER = 20.0
"""No score counts as further above the median than 20 times the best is below it."""
_SPARE = 256
"""So many further points may all be repeats before the space counts as used up."""


def propose(space: Space, history: StudyHistory, used: Sequence[dict[str, Any]]) -> dict[str, Any] | None:
    """Values that are not among the `used` ones, or None if there are none. They depend on the history alone.

    A training goes halfway from the best values to what is proposed. A handful of trainings cannot map the whole
    space, and the user's own values are seldom far off.
    """
    start, misses = _nearest(space, space.own), 0
    if (best := history.best) is not None:
        start, misses = _nearest(space, best.params), len(history.finished) - 1 - history.finished.index(best)
    is_bold = (misses and misses % _STALLED == 0) or (history.finished and best is None)
    for proposed in _proposals(space, history):
        halfway = {name: between(space.distributions[name], start.get(name, v), v) for name, v in proposed.items()}
        for params in [proposed] if is_bold else [halfway, proposed]:
            if params not in used:
                return params
    return None


def _proposals(space: Space, history: StudyHistory) -> Iterator[dict[str, Any]]:
    count = len(history.finished) + len(history.running)
    if count >= _STARTUP and history.best is not None:
        yield _by_gaussian_process(space, history, count)
    # After Sobol's corner and centre come two points at opposite quartiles of every range.
    for point in qmc.Sobol(len(space.distributions), scramble=False).random(_SPARE)[count + 1 :].tolist():
        pairs = zip(space.distributions.items(), point, strict=True)
        yield {name: between(distribution, fraction=at) for (name, distribution), at in pairs}


def _by_gaussian_process(space: Space, history: StudyHistory, seed: int) -> dict[str, Any]:
    """It sees a copy of the study in which a failure has the worst score, and a running training the median."""
    sign = history.objective.sign
    scores = [sign * one.score if one.status in ("complete", "pruned") else math.inf for one in history.finished]
    finite = np.array([score for score in scores if score < math.inf])
    median = float(np.median(finite))
    worst = min(finite.max(), median + _OUTLIER * (median - finite.min() or math.inf))
    scores = [min(score, worst) for score in scores] + [median] * len(history.running)
    study = optuna.create_study(sampler=optuna.samplers.GPSampler(seed=seed, n_startup_trials=1))
    for record, score in zip([*history.finished, *history.running], scores, strict=True):
        if len(params := _nearest(space, record.params)) == len(space.distributions):
            study.add_trial(optuna.trial.create_trial(params=params, distributions=space.distributions, value=score))
    return dict(study.ask(space.distributions).params)


def _nearest(space: Space, params: dict[str, Any]) -> dict[str, Any]:
    """Those inside their distributions. A logarithmic range has its lower end stand for zero."""
    logarithmic = {name: one.low for name, one in space.distributions.items() if getattr(one, "log", False)}  # type: ignore[attr-defined]
    return space.inside({name: logarithmic.get(name, 0) if value == 0 else value for name, value in params.items()})
