"""The values that have no gradient. Optuna proposes them, by `ask` and `tell`."""

import copy
import math
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from lightning_bilevel.errors import SetupError, quoted
from lightning_bilevel.tuning.training import Training

if TYPE_CHECKING:
    from optuna import Study
    from optuna.distributions import BaseDistribution
    from optuna.samplers import BaseSampler

Space = dict[str, "BaseDistribution"]
History = Sequence[tuple[dict[str, Any], float]]
"""The searched values of each training, and a score to minimise. That is infinite if it failed."""

_STARTUP = 3
"""Trainings before the Gaussian process takes over, the user's own among them."""
_STALLED = 4
"""After each 4 trainings in a row without a gain, one takes a proposal as it is."""
_OUTLIER = 20.0
"""No score counts as further above the median than 20 times the best is below it."""
_TRIES = 3, 200
"""Proposals of the sampler, and then random ones, that may all be repeats before the space counts as used up."""


def check_space(search: Any) -> Space:
    if not search:
        return {}
    from optuna.distributions import BaseDistribution

    for name, item in search.items() if isinstance(search, Mapping) else [("", search)]:
        if not (isinstance(name, str) and isinstance(item, BaseDistribution)):
            raise SetupError(
                f"`search` got {quoted(item)}. Pass a dict of Optuna's distributions, such as "
                '`{"lr": optuna.distributions.FloatDistribution(1e-5, 0.1, log=True)}`.'
            )
    return dict(search)


def middle(distribution: Any) -> Any:
    if hasattr(distribution, "choices"):
        return distribution.choices[0]
    return _halfway(distribution, distribution.low, distribution.high)


def _halfway(distribution: Any, start: Any, end: Any) -> Any:
    """On the distribution's own scale and grid. A choice has no half."""
    if hasattr(distribution, "choices"):
        return end
    low, step = distribution.low, distribution.step
    centre = math.sqrt(start * end) if distribution.log else (start + end) / 2
    centre = centre if step is None else low + step * round((centre - low) / step)
    return min(max(centre, low), distribution.high)


class Proposer:
    """Without a sampler of the user's, a proposal depends on the history alone.

    A training then goes halfway from the best values to what `GPSampler` proposes. A handful of trainings cannot map
    the whole space, and the user's own values are seldom far off.
    """

    def __init__(self, space: Space, sampler: "BaseSampler | None", mode: str) -> None:
        self.space, self.sampler, self.mode = space, sampler, mode
        self._study: Study | None = None
        self._told = 0
        self._open: Any = None
        if sampler is not None and not hasattr(sampler, "sample_independent"):
            raise SetupError(
                f"`sampler` got {quoted(sampler)}. Pass an instance, such as `optuna.samplers.TPESampler()`."
            )

    def propose(self, history: History, used: Sequence[dict[str, Any]]) -> dict[str, Any] | None:
        """Values that are not among the `used` ones, or None if there are none."""
        import optuna

        with quiet_optuna():
            study = self._own_study(history) if self.sampler is None else self._their_study(history)
            for _ in range(_TRIES[0]):
                self._open = study.ask(self.space)
                proposed: dict[str, Any] = dict(self._open.params)
                for values in ([self._damped(proposed, history)] if self.sampler is None else []) + [proposed]:
                    if values not in used:
                        return values
                self._tell(study, math.inf)
            spare = optuna.create_study(sampler=optuna.samplers.RandomSampler(len(history)))
            drawn = (spare.ask(self.space).params for _ in range(_TRIES[1]))
            unused: dict[str, Any] | None = next((params for params in drawn if params not in used), None)
            return unused

    def replay(self, history: History, used: Callable[[int], Sequence[dict[str, Any]]]) -> bool:
        """Bring the user's sampler to where it stood after these trainings, if it proposes them all again."""
        if self.sampler is None or not self.space:
            return True
        for proposer in (Proposer(self.space, copy.deepcopy(self.sampler), self.mode), self):
            if any(proposer.propose(history[:i], used(i)) != history[i][0] for i in range(1, len(history))):
                return False
        return True

    def _damped(self, proposed: dict[str, Any], history: History) -> dict[str, Any]:
        best = int(np.argmin([score for _, score in history]))
        misses, start = len(history) - 1 - best, _inside(history[best][0], self.space)
        if history[best][1] == math.inf or (misses and misses % _STALLED == 0):
            return proposed
        return {name: _halfway(self.space[name], start.get(name, value), value) for name, value in proposed.items()}

    def _own_study(self, history: History) -> "Study":
        import optuna

        study = optuna.create_study(sampler=optuna.samplers.GPSampler(seed=len(history), n_startup_trials=_STARTUP))
        if len(history) < _STARTUP:
            study.enqueue_trial(self._sobol_point(len(history) + 1))
        finite = np.array([score for _, score in history if score < math.inf] or [0.0])
        spread = np.median(finite) - finite.min() or math.inf
        worst = min(finite.max(), np.median(finite) + _OUTLIER * spread)
        for values, score in history:
            self._add(study, values, float(min(score, worst)))
        return study

    def _sobol_point(self, index: int) -> dict[str, Any]:
        """Points 2 and 3 lie at opposite quartiles of every range. Two random ones may lie side by side."""
        import optuna

        spare = optuna.create_study(sampler=optuna.samplers.QMCSampler(seed=index, warn_independent_sampling=False))
        self._add(spare, {name: middle(one) for name, one in self.space.items()}, 0.0)
        return dict([spare.ask(self.space) for _ in range(index + 1)][-1].params)

    def _their_study(self, history: History) -> "Study":
        import optuna

        if self._study is None:
            self._study = optuna.create_study(sampler=self.sampler, direction=_direction(self.mode))
        for values, score in history[self._told :]:
            if self._open is not None:
                self._tell(self._study, score)
            elif math.isfinite(score):
                self._add(self._study, values, -score if self.mode == "max" else score)
        self._told = len(history)
        return self._study

    def _add(self, study: "Study", values: dict[str, Any], score: float) -> None:
        from optuna.trial import create_trial

        if len(params := _inside(values, self.space)) == len(self.space):
            study.add_trial(create_trial(params=params, distributions=self.space, value=score))

    def _tell(self, study: "Study", score: float) -> None:
        from optuna.trial import TrialState

        trial, self._open = self._open, None
        with suppress(RuntimeError):  # A grid that is used up tries to stop the study.
            if math.isfinite(score):
                study.tell(trial, -score if self.mode == "max" else score)
            else:
                study.tell(trial, state=TrialState.FAIL)


def study_of(trainings: Sequence[Training], space: Space, name: str, mode: str, sampler: Any) -> "Study":
    """One trial for each training. Where nothing was searched, the learned values are its parameters."""
    import optuna

    if not space:
        for key in trainings[0].values:
            seen = [value for training in trainings if math.isfinite(value := training.values.get(key, math.nan))]
            space = space | ({key: optuna.distributions.FloatDistribution(min(seen), max(seen))} if seen else {})
    with quiet_optuna():
        study = optuna.create_study(sampler=sampler, direction=_direction(mode))
        study.set_metric_names([name])
        for training in trainings:
            params, done = _inside(training.values, space), math.isfinite(training.score)
            others = {key: value for key, value in training.values.items() if key not in params}
            trial = optuna.trial.create_trial(
                state=optuna.trial.TrialState.COMPLETE if done else optuna.trial.TrialState.FAIL,
                value=training.score if done else None,
                params=params,
                distributions={key: space[key] for key in params},
                user_attrs={**others, "outcome": training.outcome},
            )
            study.add_trial(trial)
    return study


def _direction(mode: str) -> Literal["minimize", "maximize"]:
    return "maximize" if mode == "max" else "minimize"


def _inside(values: Mapping[str, Any], space: Space) -> dict[str, Any]:
    """The user's own value may lie outside its distribution."""
    from optuna.trial import create_trial

    inside = {}
    for name in (name for name in space if name in values):
        value = values[name].item() if isinstance(values[name], np.generic) else values[name]
        with suppress(ValueError, TypeError):
            create_trial(params={name: value}, distributions={name: space[name]}, value=0.0)
            inside[name] = value
    return inside


@contextmanager
def quiet_optuna() -> Iterator[None]:
    import optuna

    level = optuna.logging.get_verbosity()
    try:
        optuna.logging.set_verbosity(optuna.logging.ERROR)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", optuna.exceptions.ExperimentalWarning)
            yield
    finally:
        optuna.logging.set_verbosity(level)
