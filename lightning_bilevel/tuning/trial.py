"""One trial: a plain training, and then f and the hypergradient at its end."""

import math
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import optuna
import torch
from lightning.pytorch import Callback, Trainer
from torch import Tensor

from lightning_bilevel.derivatives import NonFinite, Pair
from lightning_bilevel.derivatives.distributed.ranks import Ranks
from lightning_bilevel.errors import BadStart, SetupError, quoted
from lightning_bilevel.implicit.collapse import has_collapsed
from lightning_bilevel.implicit.scale import FEW, WEAK, Scale, measure_scale
from lightning_bilevel.ordinary.factory import Factory, Setting
from lightning_bilevel.ordinary.held_out import held_out_scores, scored_part, scores_on
from lightning_bilevel.ordinary.loss_values import holding
from lightning_bilevel.ordinary.overrides import DROPOUT
from lightning_bilevel.ordinary.runner import DIVERGED, TrainingError
from lightning_bilevel.ordinary.supervisor import Fit, mean_metric
from lightning_bilevel.training.folds import ALL, SEARCHED, Folds
from lightning_bilevel.training.side_runs import patched
from lightning_bilevel.tuning.evaluator import TrialEvaluator
from lightning_bilevel.tuning.history import Record
from lightning_bilevel.tuning.job import Job, Untrained
from lightning_bilevel.tuning.rprop import Observation

_UNCHANGED = 0.05
"""y has learned nothing if f has fallen by less than this fraction."""
_HALVINGS = 12


@dataclass
class Task:
    """A training to run.

    Attributes:
        centre: The x that the step to `x` began at.
        scale: That of x, unless it is still to be measured.
        useful: The f above which no hypergradient is taken.
    """

    record: Record
    x: Tensor | None = None
    centre: Tensor | None = None
    scale: Scale | None = None
    useful: float = math.inf


class Pruning(Callback):
    """Reports each validation to the trial, which only the first process has, and stops the fit if that says so."""

    def __init__(self, trial: optuna.Trial | None, monitor: str, is_start: bool) -> None:
        self.trial, self.monitor, self.is_start, self.reports, self.pruned = trial, monitor, is_start, 0, False

    def on_validation_end(self, trainer: Trainer, pl_module: Any) -> None:
        is_spared = self.is_start or trainer.should_stop  # The others are compared with the start.
        if not (trainer.sanity_checking or self.pruned) and self.monitor in trainer.callback_metrics:
            score = mean_metric(trainer, self.monitor, ranks := Ranks.of(trainer))
            self.pruned = ranks.on_first(partial(self._report, score)) and not is_spared
            trainer.should_stop |= self.pruned

    def _report(self, score: float) -> bool:
        assert self.trial is not None
        self.trial.report(score, self.reports)
        self.reports += 1
        return self.trial.should_prune()


def run_trial(job: Job, task: Task, callbacks: Sequence[Callback], **options: Any) -> tuple[Any, Record]:
    """The trained module and its record. An error is the trial's outcome, unless the values are the user's own."""
    runner, record, objective = job.runner, task.record, job.factory.objective
    blind = bool(record.seed) or any(isinstance(callback, Pruning) for callback in callbacks)
    setting = Setting(job.space.changes(record.params), task.x, record.seed, blind)
    measure, module, score = partial(_measure, job.factory, job.untrained, job.needs_repeats, task), None, math.nan
    checkpoint = None if record.seed else f"{record.folder}/{record.name}.ckpt"
    for halvings in range(_HALVINGS + 1):
        try:
            module, score, record = runner.train(setting, measure, callbacks, checkpoint, **options)
        except TrainingError as failure:
            if failure.was(BadStart) and task.centre is not None and setting.x is not None and halvings < _HALVINGS:
                setting = setting._replace(x=(setting.x + task.centre) / 2)  # It lay outside the domain of g.
                continue
            if not failure.was(*DIVERGED, optuna.TrialPruned):
                if record.is_start and not record.seed:
                    raise failure.error from failure.error.__cause__
                record = replace(record, status="failed", error=str(failure))
            else:
                record = replace(record, status="pruned" if failure.was(optuna.TrialPruned) else "diverged")
        break
    if module is None and job.untrained and not record.seed:  # The step still needs to know its x.
        untrained = runner.dry_run(Setting(x=setting.x), measure).result
        record = replace(record, learned=untrained.learned, observation=untrained.observation)
    if objective.monitor is not None:
        score = score if record.monitored is None else record.monitored
        record.status = "diverged" if record.status == "complete" and not math.isfinite(score) else record.status
        has_score = record.status in ("complete", "pruned") and math.isfinite(score)
        record.monitored = score if has_score else objective.sign * math.inf
        record.upper_loss = record.upper_loss if job.untrained else score if has_score else math.inf
    if record.is_start and record.status == "complete" and score > job.doubted_above:
        raise SetupError(
            f"Training raised {quoted(objective.monitor)} from {job.doubted_above:.4g} to {score:.4g}. Say whether "
            'it should be low or high, by `mode="min"` or `mode="max"`.'
        )
    return module, record


def _measure(factory: Factory, untrained: Untrained | None, needs_repeats: bool, task: Task, fit: Fit) -> Record:
    pruned = any(isinstance(one, Pruning) and one.pruned for one in fit.trainer.callbacks)  # type: ignore[attr-defined]
    record = replace(task.record, status="pruned" if pruned else "complete" if fit.trained else "diverged")
    for name in factory.found.keys() & record.params.keys():
        own = factory.found[name]
        took_it = name == DROPOUT or fit.found[name].value == record.params[name]
        if own.uniform and took_it and (places := own.holders(factory.start, name)):
            record.holders = record.holders | {name: places[-1].removeprefix("hparams.")}
    is_judged, monitor, overall = factory.holds_out and record.status == "complete", factory.objective.monitor, None
    score: Callable[[Folds], float] = fit.validate
    part = scored_part(fit, monitor)
    if is_judged and monitor is not None and part is not None:
        record.monitored, overall = scores_on(fit, part, SEARCHED, ALL)
        record.overall = overall, overall
    with ExitStack() as stack:
        if untrained is not None:
            problem = factory.problem(fit.module)
            upper_loss = partial(_under_own_loss, factory, fit.module, problem.upper_loss)
            stack.enter_context(patched(problem, upper_loss=upper_loss))
            evaluator = TrialEvaluator(fit.trainer, problem, fit.loaders)
            record.learned = flatten(problem.upper_values())
            _measure_upper(evaluator, record, needs_repeats)
            if is_judged and record.status == "complete":
                record.overall = evaluator.upper_loss_on(ALL), overall
            if not record.seed:
                first_y = fit.first_y(evaluator.problem.y)
                record.observation = _observe(evaluator, record.upper_loss, first_y, untrained, task)
            score = score if monitor else evaluator.upper_loss_on
        if is_judged and (record.seed or not record.random):
            record.held_out = held_out_scores(part, score)
    return record


def _under_own_loss(factory: Factory, module: Any, upper_loss: Callable[[Any], Tensor], batch: Any) -> Tensor:
    with holding(module, factory.loss_settings):
        return upper_loss(batch)


def _measure_upper(evaluator: TrialEvaluator, record: Record, needs_repeats: bool) -> None:
    with suppress(NonFinite):
        if record.status == "complete":
            record.upper_loss, record.held_back_loss = evaluator.upper_losses()
            record.random = needs_repeats or evaluator.is_random()
    if record.status == "complete" and record.upper_loss == math.inf:
        record.status = "diverged"


def _observe(evaluator: TrialEvaluator, loss: float, first_y: Tensor, untrained: Untrained, task: Task) -> Observation:
    x, y, scale = evaluator.problem.x.read(), evaluator.problem.y.read(), task.scale
    seen = Observation(x.cpu(), loss, torch.zeros_like(x).cpu(), dead=loss == math.inf)
    with suppress(NonFinite):
        if not seen.dead and loss > untrained.loss - _UNCHANGED * abs(untrained.loss):
            with evaluator.oracle() as oracle:
                seen.dead = has_collapsed(oracle, Pair(x, first_y))
        if not seen.dead and loss <= task.useful:
            seen.gradient = evaluator.hypergradient().cpu()
    if scale is None:
        with evaluator.on_sample() as oracle:
            at = Pair(x, first_y if seen.dead else y)
            scale = seen.scale = measure_scale(oracle, at, untrained.feasibility).on_host(len(x))
    if not seen.dead and scale.growth.any():
        weaker = scale.move(seen.x, -scale.growth)  # A penalty that has pinned y changes v only at y's start.
        seen.weak = max(evaluator.change_of_v(weaker, at) for at in (y, first_y)) < WEAK * untrained.feasibility
    return seen


def flatten(values: dict[str, Tensor]) -> dict[str, float]:
    """A number for each entry, while they are few."""
    few = sum(value.numel() for value in values.values()) <= FEW
    flat = {}
    for name, value in values.items():
        value = value.detach().cpu().double().flatten()
        if len(value) == 1:
            flat[name] = value.item()
        elif few:
            flat |= {f"{name}[{index}]": entry for index, entry in enumerate(value.tolist())}
        elif len(value):
            figures = {"least": value.min(), "mean": value.mean(), "largest": value.max()}
            flat |= {f"{name} ({word})": figure.item() for word, figure in figures.items()}
    return flat
