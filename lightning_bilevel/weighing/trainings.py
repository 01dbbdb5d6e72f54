"""The trainings of one `weigh`: a dry run, and then a plain and a weighed one on each seed."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from lightning.pytorch import Callback, Trainer
from torch import Tensor

from lightning_bilevel.derivatives import randomness
from lightning_bilevel.errors import SetupError, listing, quoted
from lightning_bilevel.ordinary.factory import Factory, Objective
from lightning_bilevel.ordinary.held_out import held_out_scores, scored_part
from lightning_bilevel.ordinary.metric import choose_monitor, evident_mode
from lightning_bilevel.ordinary.supervisor import Fit
from lightning_bilevel.weighing.callback import DataWeighting
from lightning_bilevel.weighing.leaks import find_doubt
from lightning_bilevel.weighing.rows import IndexedData

_TABLE_BATCHES = 4
"""A group's loss in the table is taken on so many batches."""


class Units(NamedTuple):
    """The samples or groups, as the dry run found them."""

    keys: list[Any] | None
    unit: Tensor
    start: Tensor
    has_rows: bool
    is_broken: Tensor


class Inspection(NamedTuple):
    objective: Objective
    units: Units
    doubt: str


class Outcome(NamedTuple):
    """`scores` are those on the held-out folds. Only a weighed training has the rest."""

    scores: list[float]
    factors: Tensor | None = None
    losses: Tensor | None = None


class Screening(DataWeighting):
    """For the dry run, which finds the samples whose loss is not finite before any training."""

    def _prepare(self) -> None:
        self.data.loads_ahead = False

    def _screens(self) -> bool:
        return True


class Screened(DataWeighting):
    """For the trainings after it. One that does not learn is a plain training without those samples."""

    def __init__(self, groups: Any, objective: Objective, is_broken: Tensor, learns: bool) -> None:
        super().__init__(groups, *objective)
        self.is_broken, self.learns = is_broken, learns

    def _prepare(self) -> None:
        self.learned.is_broken |= self.is_broken

    def _screens(self) -> bool:
        return False  # The dry run has done that.

    def _round(self, trainer: Trainer, number: int) -> None:
        if self.learns:
            super()._round(trainer, number)


def inspect(factory: Factory, callbacks: Sequence[Callback], fit: Fit) -> Inspection:
    monitor, mode, upper_loss = factory.objective
    monitor = monitor or choose_monitor(fit.validated, callbacks, mode, False)
    if monitor not in fit.validated:
        raise SetupError(f"`monitor` got {quoted(monitor)}, but validation logs {listing(fit.validated)}.")
    factory.objective = Objective(monitor, mode or evident_mode(monitor, callbacks), upper_loss)
    if factory.objective.mode is None:
        raise SetupError(f'Say whether {quoted(monitor)} should be low or high, by `mode="min"` or `mode="max"`.')
    data, part, doubt = (callback := _callback(fit)).data, scored_part(fit, monitor), ""
    if isinstance(data, IndexedData) and part is not None and part.keys():
        with randomness.seeded(0):
            doubt = find_doubt(data.own.dataset, data.start.nonzero()[:, 0], part.dataset, part.keys())
    units = Units(data.keys, data.unit, data.start, isinstance(data, IndexedData), callback.learned.is_broken)
    return Inspection(factory.objective, units, doubt)


def measure(factory: Factory, with_losses: bool, fit: Fit) -> Outcome:
    part, callback = scored_part(fit, factory.objective.monitor), _callback(fit)
    if not fit.trained:
        return Outcome([math.nan])
    scores = held_out_scores(part, fit.validate) if factory.holds_out else [fit.score]
    if callback is None or not with_losses:
        return Outcome(scores, callback and callback.learned.factors())
    units, losses = callback.scorer.drawn(), torch.full_like(callback.data.mass, math.nan)
    with callback.influence.session(0):
        if callback.learned.is_grouped:
            losses[units] = callback.scorer.of_groups(units, _TABLE_BATCHES * callback.data.batch_size)[1]
        else:
            losses[units] = callback.scorer.losses(units)
    return Outcome(scores, callback.learned.factors(), losses)


def _callback(fit: Fit) -> Any:
    return next((one for one in fit.trainer.callbacks if isinstance(one, Screening | Screened)), None)  # type: ignore[attr-defined]
