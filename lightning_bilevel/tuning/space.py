"""The searched values: their distributions, in the form that a storage can hold."""

import math
import re
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
from optuna.distributions import BaseDistribution, CategoricalDistribution, FloatDistribution
from optuna.trial import Trial, create_trial

from lightning_bilevel.errors import SetupError, quoted
from lightning_bilevel.ordinary.overrides import DECAY, DROPOUT, RATE, Own

_REACH = 100.0
"""The rate and the decay are searched to this factor on each side of the user's."""
_NO_DECAY = 1e-6, 1e-2
_DROPOUT_REACH = 0.3


def check_search(search: Any) -> dict[str, BaseDistribution]:
    for name, item in search.items() if isinstance(search, Mapping) else [("", search)] if search else []:
        if not (isinstance(name, str) and isinstance(item, BaseDistribution)):
            raise SetupError(
                f"`search` got {quoted(item)}. Pass a dict of Optuna's distributions, such as "
                '`{"lr": optuna.distributions.FloatDistribution(1e-5, 0.1, log=True)}`.'
            )
    return dict(search or {})


def around(own: Mapping[str, Own]) -> dict[str, BaseDistribution]:
    """What is searched when the user names nothing."""
    space: dict[str, BaseDistribution] = {}
    for name, (value, _) in own.items():
        if name in (RATE, DECAY):
            space[name] = FloatDistribution(*((value / _REACH, value * _REACH) if value else _NO_DECAY), log=True)
        elif name == DROPOUT:
            space[name] = FloatDistribution(0.0, max(min(value + _DROPOUT_REACH, 0.9), value))
    return space


def between(distribution: Any, start: Any = None, end: Any = None, fraction: float = 0.5) -> Any:
    """On the distribution's own scale and grid. The ends default to its own. A choice has nothing in between."""
    if isinstance(distribution, CategoricalDistribution):
        return distribution.choices[int(fraction * len(distribution.choices))] if start is None else end
    low, step = distribution.low, distribution.step
    start, end = low if start is None else start, distribution.high if end is None else end
    value = start * (end / start) ** fraction if distribution.log else start + (end - start) * fraction
    value = value if step is None else low + step * round((value - low) / step)
    return min(max(value, low), distribution.high)


def suggest(trial: Trial, name: str, distribution: Any) -> Any:
    if isinstance(distribution, CategoricalDistribution):
        return trial.suggest_categorical(name, distribution.choices)
    method: Any = trial.suggest_float if isinstance(distribution, FloatDistribution) else trial.suggest_int
    return method(name, distribution.low, distribution.high, step=distribution.step, log=distribution.log)


class Space:
    """A study holds only numbers, strings and None, so any other choice goes by a label, such as "1: Tanh()".

    Attributes:
        own: The user's own values, labelled too. They may lie outside the distributions.
    """

    def __init__(self, search: Mapping[str, BaseDistribution], own: Mapping[str, Any]) -> None:
        self._objects: dict[tuple[str, str], Any] = {}
        self.distributions, self.own = dict(search), {}
        for name, distribution in search.items():
            choices = getattr(distribution, "choices", ())
            labels = [self._label(name, str(index), choice) for index, choice in enumerate(choices)]
            if labels:
                self.distributions[name] = CategoricalDistribution(labels)
            if name in own:
                same = (label for label, choice in zip(labels, choices, strict=True) if _same(choice, own[name]))
                self.own[name] = next(same, self._label(name, "yours", own[name]))

    def __bool__(self) -> bool:
        return bool(self.distributions)

    def decode(self, params: Mapping[str, Any]) -> dict[str, Any]:
        return {name: self._objects.get((name, value), value) for name, value in params.items()}

    def changes(self, params: Mapping[str, Any]) -> dict[str, Any]:
        """The values that a factory must set."""
        return self.decode({name: value for name, value in params.items() if self.own.get(name, math.nan) != value})

    def inside(self, params: Mapping[str, Any]) -> dict[str, Any]:
        inside = {}
        for name, value in params.items():
            with suppress(ValueError, TypeError):
                create_trial(params={name: value}, distributions={name: self.distributions[name]}, value=0.0)
                inside[name] = value
        return inside

    def _label(self, name: str, key: str, value: Any) -> Any:
        if isinstance(value, np.generic) or value is None or type(value) in (bool, int, float, str):
            return value.item() if isinstance(value, np.generic) else value
        text = getattr(value, "__name__", None) or re.sub(r" at 0x\w+", "", " ".join(repr(value).split()))
        label = f"{key}: {text[:80]}"
        self._objects[name, label] = value
        return label


def _same(first: Any, second: Any) -> bool:
    return first is second or (type(first) is type(second) and (first == second) is True)
