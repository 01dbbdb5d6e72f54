"""A finished training as a `Trial`, and a look at the next x before a training is spent on it."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import vector_norm

from lightning_bilevel.derivatives import OUTSIDE_DOMAIN, NonFinite, Pair
from lightning_bilevel.implicit.collapse import has_collapsed, sensitivity
from lightning_bilevel.implicit.scale import WEAK, Scale, measure_scale
from lightning_bilevel.tuning.evaluator import TrialEvaluator
from lightning_bilevel.tuning.search import Trial

_UNCHANGED = 0.05
"""y has learned nothing if f has fallen by less than this fraction."""
_HALVINGS = 12


class Beginning(NamedTuple):
    """The untrained module, under the first x."""

    loss: float
    feasibility: float
    """‖v‖."""
    sensitivity: float


def measure_beginning(evaluator: TrialEvaluator) -> Beginning:
    with evaluator.oracle() as oracle:
        (feasibility,) = oracle.read(oracle.lower().feasibility)
        typical = sensitivity(oracle)
    return Beginning(evaluator.upper_losses()[0], feasibility, typical)


def measure_trial(
    evaluator: TrialEvaluator,
    first_y: Tensor,
    trained: bool,
    beginning: Beginning,
    scales: Scale | None,
    useful: float = math.inf,
) -> tuple[Trial, Scale]:
    """The scales are measured too if none are given. Above a loss of `useful` no hypergradient is taken."""
    x, y = evaluator.problem.x.read(), evaluator.problem.y.read()
    first_y = first_y.to(y.device)
    trial = Trial(x.cpu(), math.inf, torch.zeros_like(x).cpu(), dead=True)
    try:
        if trained:
            trial.loss, trial.held_back = evaluator.upper_losses()
            with evaluator.oracle() as oracle:
                learned = trial.loss <= beginning.loss - _UNCHANGED * abs(beginning.loss)
                trial.dead = not learned and has_collapsed(oracle, Pair(x, first_y))
        if not trial.dead and trial.loss <= useful:
            trial.gradient = evaluator.hypergradient().cpu()
    except NonFinite:
        pass
    if scales is None:
        with evaluator.on_sample() as oracle:
            scales = measure_scale(oracle, Pair(x, first_y if trial.dead else y), beginning.feasibility).on_host(len(x))
    if not trial.dead and scales.growth.any():
        trial.weak = _change_of_v(evaluator, scales.move(trial.x, -scales.growth)) < WEAK * beginning.feasibility
    return trial, scales


def safeguard_step(evaluator: TrialEvaluator, scales: Scale, x: Tensor, step: Tensor, beginning: Beginning) -> Tensor:
    """The x after a step, which is kept within the bounds and halved until g is finite there.

    Without a known unit, it is also halved until it changes v by no more than ‖v‖ at the start.
    """
    most = beginning.feasibility if scales.provisional and beginning.feasibility else math.inf
    for halvings in range(_HALVINGS):
        with evaluator.oracle() as oracle:
            moved = oracle.geometry.project(scales.move(x, step / 2**halvings).to(oracle.x.device)).cpu()
        change = _change_of_v(evaluator, moved, x)
        if change < math.inf and change <= most:
            break
    return moved


def _change_of_v(evaluator: TrialEvaluator, x: Tensor, start: Tensor | None = None) -> float:
    """How far v changes between two values of x, at the module's y. It is infinite outside g's domain."""
    with evaluator.oracle() as oracle:
        try:
            ends = (oracle.x if start is None else start, x)
            here, there = (oracle.lower(Pair(end.to(oracle.x.device), oracle.y)).y for end in ends)
            return oracle.read(vector_norm(there - here))[0]
        except OUTSIDE_DOMAIN:
            return math.inf
