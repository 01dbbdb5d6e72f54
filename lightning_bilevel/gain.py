"""Whether one recipe beats another, beyond the noise of the seeds and that of the rows."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import fmean
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

_CONFIDENCE = 0.9
"""So that each end of the interval is a one-sided test at 5%."""
_CLEAR = 0.1
"""False needs a gain of this part of the loss, or of the error rate, to be ruled out."""
_ROUNDING = 1e-5
"""A relative difference that a device's order of summing may cause."""


class Wording(NamedTuple):
    """How a verdict names the two recipes, and what it advises where either kind of noise hides the answer."""

    new: str = "the new values"
    old: str = "the starting ones"
    more_seeds: str = ""
    more_rows: str = "More validation rows would narrow it."


@dataclass(frozen=True)
class Gain:
    """A verdict. `print` it.

    Attributes:
        helped: True if the interval lies above zero. False if it does not, and rules out a gain of a tenth of the loss
            or of the error rate. None if there is no evidence for either.
        text: The same in words. With None, it says what would give an answer.
        amount: The improvement of the mean, in the metric's own units. It is negative for a loss.
        interval: A 90% confidence interval for `amount`.
        before: The old recipe's score on each seed. That of a training that diverged is infinite.
        after: The new recipe's.
    """

    helped: bool | None
    text: str
    amount: float = math.nan
    interval: tuple[float, float] = (-math.inf, math.inf)
    before: tuple[float, ...] = ()
    after: tuple[float, ...] = ()

    @property
    def harmed(self) -> bool:
        return self.interval[1] < 0

    def __str__(self) -> str:
        return self.text


def measure_gain(
    before: Sequence[Sequence[float]],
    after: Sequence[Sequence[float]],
    name: str,
    mode: str | None,
    wording: Wording,
    by_seed: Sequence[Sequence[float]] = (),
    doubt: str = "",
) -> Gain:
    """Welch's test, with the paired differences by seed as one sample and those by fold as the other.

    Args:
        before: The old recipe's scores, with a row for each seed and a column for each independent part of the data.
        after: The new recipe's, on the same seeds and parts.
        name: What the scores are.
        mode: "min" or "max".
        wording: For the text.
        by_seed: Each recipe's scores on further seeds too, to take the noise between seeds from. These are not paired,
            since they may be what a recipe was chosen by. With one seed in all, that noise is not counted.
        doubt: Why these rows are no evidence of a gain, and what would be. With a single column it is needed.
    """
    sign = -1 if mode == "max" else 1
    scores = [
        tuple(fmean(row) if np.isfinite(row).all() else sign * math.inf for row in one) for one in (before, after)
    ]
    (first, second), trainings = map(fmean, scores), "one seed" if len(before) == 1 else f"{len(before)} seeds"
    figures = f"On {trainings}, {name} was {second:.4g} with {wording.new}, against {first:.4g}."
    if not math.isfinite(first - second):
        lost, kept = (np.isinf(one) for one in scores)
        helped = False if kept.any() and not lost.any() else None
        helped = True if lost.all() and not kept.any() and not doubt else helped
        ending = (doubt or wording.more_seeds) if helped is None else ""
        text = _text(helped, False, wording, figures, "A training diverged, or its score is not finite.", ending)
        return Gain(helped, text, sign * (first - second), (-math.inf, math.inf), *scores)

    if len({len(row) for row in (*before, *after)}) > 1:
        return Gain(None, _text(None, False, wording, figures, "Their validation data differ. Give both the same."))
    gains = sign * (np.array(before) - np.array(after))
    amount, rows = float(gains.mean()), _error([gains.mean(0)], gains.shape[1])
    seeds = _error(by_seed or [gains.mean(1)], len(gains)) if by_seed or len(gains) > 1 else (0.0, 1)
    margin = max(_margin(seeds, rows), _ROUNDING * max(abs(first), abs(second))) if gains.any() else 0.0
    room = 1 - first if sign < 0 and 0 <= first <= 1 else abs(first)
    helped = True if amount > margin else False if amount + margin <= _CLEAR * room else None
    helped = None if helped and doubt else helped
    if margin < math.inf:
        figures += (
            f" The gain is {amount:.2g}, with a 90% interval from {amount - margin:.2g} to {amount + margin:.2g}."
        )
    advice = (
        doubt or (wording.more_seeds if _margin(seeds, (0.0, 1)) > _margin(rows, (0.0, 1)) else "") or wording.more_rows
    )
    text = _text(helped, amount < -margin, wording, figures, advice if helped is None else "")
    return Gain(helped, text, amount, (amount - margin, amount + margin), *scores)


def _margin(*noises: tuple[float, int]) -> float:
    """Half the interval's width, from two standard errors, each with its degrees of freedom."""
    from scipy.stats import ttest_ind, zscore  # Slow to import.

    if not 0 < (size := max(error for error, _ in noises)) < math.inf:
        return size
    samples = (zscore(np.arange(freedom + 1)) * math.sqrt(freedom) * error / size for error, freedom in noises)
    return size * float(ttest_ind(*samples, equal_var=False).confidence_interval(_CONFIDENCE).high)


def _error(groups: ArrayLike, count: int) -> tuple[float, int]:
    """The standard error of a mean of `count`, from the summed variances of the groups, and its degrees of freedom."""
    values = np.asarray(groups, float)
    if (size := values.shape[1]) < 2 or not np.isfinite(values).all():
        return math.inf, 1
    return math.sqrt(values.var(1, ddof=1).sum() / count), len(values) * (size - 1)


def _text(helped: bool | None, harmed: bool, wording: Wording, *sentences: str) -> str:
    new, old = wording.new, wording.old
    openings = {
        True: f"{new} beat {old}.",
        False: f"{new} are worse than {old}." if harmed else f"no gain is shown for {new}.",
        None: f"it is not known whether {new} beat {old}.",
    }
    return " ".join(filter(None, [openings[helped].capitalize(), *sentences]))
