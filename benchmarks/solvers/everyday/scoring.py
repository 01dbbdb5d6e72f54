"""Fits a job from each of its starts, and judges the result on the test split."""

import math
import time
from collections.abc import Callable, Iterator, MutableMapping
from itertools import product
from typing import Any, NamedTuple

import torch

from benchmarks.running import silent_trainer
from benchmarks.solvers.everyday import classic, further
from benchmarks.solvers.everyday.parts import Job, Variant
from lightning_bilevel import DivergenceError, refit

_ALL = [Variant(*choice) for choice in product(range(3), (False, True), (False, True))]
_NO_NETWORK = [variant for variant in _ALL if not variant.smooth]
_SEEDS = [variant for variant in _NO_NETWORK if not variant.minibatches]
EACH_ONCE = [Variant(0, False, False), Variant(1, True, False), Variant(2, False, True), Variant(3, True, True)]

JOBS: dict[Callable[[Variant], Job], list[Variant]] = {
    classic.decay_perceptron: _ALL,
    classic.decay_linear: _NO_NETWORK,
    classic.decay_convolutions: [variant for variant in _ALL if variant.minibatches],
    classic.input_noise: _ALL,
    classic.lasso: _NO_NETWORK,
    classic.total_variation: _SEEDS,
    classic.distillation_linear: _NO_NETWORK,
    classic.distillation_perceptron: _ALL,
    classic.meta_weight_net: [variant for variant in _ALL if variant.minibatches],
    classic.implicit_maml: _SEEDS,
    further.label_smoothing: EACH_ONCE,
    further.decay_for_each_layer: EACH_ONCE,
    further.decay_for_each_input: EACH_ONCE,
    further.decay_under_adam: EACH_ONCE,
    further.source_mixture: EACH_ONCE,
    further.robust_regression: EACH_ONCE,
    further.plain_ridge: _NO_NETWORK,
}


class Score(NamedTuple):
    loss: float
    validation: float
    accuracy: float = math.nan


class Result(NamedTuple):
    """One fit. `start`, `reference` and `refit` are of a y trained under a fixed x, and `beside` is of the fit's y."""

    name: str
    start: Score
    reference: Score
    refit: Score
    beside: Score
    midpoint: float
    """Of the start's and the reference's loss, both with a y trained as the fit's was."""

    @property
    def harm(self) -> float:
        """The refit's loss over the start's. Required: at most 1.1."""
        return self.refit.loss / self.start.loss

    @property
    def shortfall(self) -> float:
        """The loss of the fit's own y, less the midpoint of the start's and the reference's. Required: at most 0.05."""
        return self.beside.loss - self.midpoint


def results(
    make: Callable[[Variant], Job], variant: Variant, known: MutableMapping[str, Any] | None = None
) -> Iterator[Result]:
    """`known` keeps the scores that no bilevel solver has a part in."""
    job, known = make(variant), {} if known is None else known

    def fixed(value: Any, exactly: bool = True) -> Score:
        key = f"{variant}, {value}, {'exact' if exactly and job.exact else 'refit'}"
        if key not in known:
            known[key] = refitted(job, job.reference() if value is None else job.build(value), exactly)
        return Score(*known[key])

    best = min(job.grid, key=lambda value: fixed(value).validation, default=None)
    for value in (*job.starts, *([] if best is None else [best])):
        name = f"{variant}, from {f'{value:.2g}' if isinstance(value, float) else value}"
        midpoint = (fixed(value, exactly=False).loss + fixed(best, exactly=False).loss) / 2
        module = job.build(value)
        try:
            silent_trainer(job.steps).fit(module, job.data)
            scores = refitted(job, module), score(job, module)
        except DivergenceError:
            scores = Score(math.inf, math.inf, 0.0), Score(math.inf, math.inf, 0.0)
        yield Result(name, fixed(value), fixed(best), *scores, midpoint)


def cost(job: Job) -> float:
    """The CPU time of a fit over that of `LowerOnly` with no upper loss, which is what a refit runs."""
    times = [time.process_time()]
    refit(job.build(job.starts[0]), job.data, max_steps=job.steps)
    times.append(time.process_time())
    silent_trainer(job.steps).fit(job.build(job.starts[0]), job.data)
    return (time.process_time() - times[1]) / (times[1] - times[0])


def refitted(job: Job, module: Any, exactly: bool = True) -> Score:
    torch.manual_seed(0)  # Every x meets the same random numbers.
    if exactly and job.exact:
        return Score(*job.exact(module))
    return score(job, refit(module, job.data, max_steps=job.steps))


def score(job: Job, module: Any) -> Score:
    with torch.no_grad():
        validation = module.upper_loss(job.data and job.data.upper.tensors)
        accuracy = job.accuracy(module) if job.accuracy else math.nan
        return Score(float(job.test_loss(module)), float(validation), float(accuracy))
