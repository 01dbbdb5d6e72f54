"""What one call is to tune. A dry run of one step finds that out, and finds the user's mistakes."""

import inspect
import logging
import math
import warnings
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from lightning_bilevel.derivatives import NonFinite
from lightning_bilevel.derivatives.batches import find_non_finite, is_pair
from lightning_bilevel.derivatives.blocks import Level
from lightning_bilevel.errors import BilevelError, SetupError, check_choice, listing, quoted
from lightning_bilevel.ordinary.adapter import TRAINING_LOSS
from lightning_bilevel.ordinary.factory import Factory, Objective, Setting
from lightning_bilevel.ordinary.held_out import first_dry_run
from lightning_bilevel.ordinary.loss_values import differences, holding, is_in_loss
from lightning_bilevel.ordinary.metric import choose_monitor, evident_mode
from lightning_bilevel.ordinary.overrides import DECAY, RATE, Own
from lightning_bilevel.ordinary.paths import lookup
from lightning_bilevel.ordinary.runner import Runner
from lightning_bilevel.ordinary.steps import run_step
from lightning_bilevel.ordinary.supervisor import Fit, planned_steps
from lightning_bilevel.ordinary.values import Learn
from lightning_bilevel.training.loss_context import overrides
from lightning_bilevel.training.packages import is_a
from lightning_bilevel.tuning.evaluator import TrialEvaluator
from lightning_bilevel.tuning.space import Space, around, between, check_search

log = logging.getLogger(__name__)

_FINDERS = {"LearningRateFinder": ("lr", "learning_rate"), "BatchSizeFinder": ("batch_size",)}


class Untrained(NamedTuple):
    """The module before any training: its x, the least and the most that x may be, its f and its ‖v‖."""

    x: Tensor
    bounds: tuple[Tensor, Tensor] | None
    loss: float
    feasibility: float


@dataclass
class _Findings:
    objective: Objective
    steps: int
    logged: dict[str, float]
    own: dict[str, Own]
    untrained: Untrained | None = None
    followed: str = ""
    warnings: list[str] = field(default_factory=list)
    is_random: bool = True
    in_loss: list[str] = field(default_factory=list)
    loss_settings: dict[str, Any] = field(default_factory=dict)
    put_back: list[str] = field(default_factory=list)


@dataclass
class Job:
    """Attributes:
    steps: The length of a training.
    untrained: None if nothing is learned.
    followed: What the hypergradient follows, in words, for an ordinary module.
    doubted_above: If nothing says that the metric should be low: its value before any training.
    doubt: If no rows are held out: what would give a verdict.
    put_back: The tuned values that the validation loss contains.
    needs_repeats: Whether a verdict takes new trainings even where their batches and their loss are not random.
    """

    runner: Runner
    space: Space
    steps: int
    untrained: Untrained | None
    followed: str
    doubted_above: float
    doubt: str
    put_back: list[str]
    needs_repeats: bool

    @property
    def factory(self) -> Factory:
        return self.runner.factory


def prepare(
    module: Any, data: Any, validation: Any, options: dict[str, Any], learn: Learn, search: Any, asked: Objective
) -> Job:
    check_choice("mode", asked.mode, (None, "min", "max"))
    distributions = check_search(search)
    factory = Factory(module, data, validation, options, learn, {n: between(d) for n, d in distributions.items()})
    for name in distributions:
        factory.locate(name)
    factory.objective, runner = asked, Runner(factory)
    _check_names(factory, list(distributions), runner.callbacks)

    steps = int(asked.monitor is not None or not factory.is_bilevel)
    settings = {name: _other_settings(factory, name, one) for name, one in distributions.items()}
    inspection = partial(_inspect, factory, runner.callbacks, runner.validates, settings)
    found, doubt = first_dry_run(runner, inspection, steps)
    factory.in_loss, factory.loss_settings = found.in_loss, found.loss_settings
    monitor, factory.objective, factory.found = found.objective.monitor, found.objective, found.own
    if monitor is not None and monitor not in found.logged and runner.callbacks:  # One of them may log it.
        found.logged = runner.dry_run(Setting(), _logged, steps, watched=True).result
    if monitor is not None and monitor not in found.logged:
        raise SetupError(
            f"`monitor` got {quoted(monitor)}, which is never logged. What is logged: {listing(found.logged)}. A "
            "validation metric needs a `validation_step` and a `val_dataloader`."
        )
    if search is None and not factory.has_x:
        distributions = around(found.own)
        factory.targets = {name: ("override", name) for name in distributions}
        _check_names(factory, list(distributions), runner.callbacks)
        ranges = ", ".join(f"{name} from {one.low:.2g} to {one.high:.2g}" for name, one in distributions.items())  # type: ignore[attr-defined]
        if ranges and runner.ranks.rank == 0:
            log.info("No values were named, so `tune` searches %s.", ranges)
    if not (factory.has_x or distributions):
        kind = type(factory.start).__name__
        raise SetupError(f"There is nothing to tune in {kind}. Name some values in `learn` or `search`.")
    for name in (name for name, (owner, _) in factory.targets.items() if owner == "override"):
        if name not in found.own:
            raise factory.refusal(name, found.own)
        factory.own[name] = found.own[name].value
    for text in found.warnings if runner.ranks.rank == 0 else ():
        warnings.warn(text, stacklevel=3)
    is_evident = asked.mode or evident_mode(monitor, runner.callbacks)
    doubted_above = math.inf if is_evident else found.logged[monitor or ""]
    space = Space(distributions, factory.own)
    is_watched = any(getattr(callback, "monitor", None) for callback in runner.callbacks)  # On held-out rows too.
    repeats = bool(space or is_watched or found.is_random or factory.has_random_start())
    return Job(
        runner, space, found.steps, found.untrained, found.followed, doubted_above, doubt, found.put_back, repeats
    )


def _other_settings(factory: Factory, name: str, distribution: Any) -> dict[str, Any]:
    """What the module holds in the place of the user's settings if one argument has another value."""
    own = factory.own.get(name)
    ends = getattr(distribution, "choices", None) or (distribution.high, distribution.low)
    with suppress(Exception):  # The training that has this value will report it.
        if factory.targets[name][0] == "module":
            other = next(end for end in ends if end is not own and (end == own) is not True)
            return differences(
                *(factory.module(Setting(params)) for params in ({name: own}, {name: own}, {name: other}))
            )
    return {}


def _check_names(factory: Factory, searched: Sequence[str], callbacks: Sequence[Any]) -> None:
    monitor, mode, upper_loss = factory.objective
    if factory.is_bilevel and upper_loss is not None:
        raise SetupError("A BilevelLightningModule names its own x and f. Leave out `learn` and `upper_loss`.")
    if factory.is_bilevel and monitor is None and mode == "max":
        raise SetupError('`mode="max"` needs a `monitor`. The upper loss is always minimised.')
    if both := [value.name for value in factory.learned if value.name in searched]:
        raise SetupError(f"`learn` and `search` both name {listing(both)}. Leave it in one of them.")
    for kind, written in _FINDERS.items():
        names = [name for name in searched if name.rpartition(".")[2] in written]
        if names and any(is_a(callback, kind) for callback in callbacks):
            raise SetupError(f"{kind} would overwrite {listing(names)}. Leave it out, or `search` other values.")


def _logged(fit: Fit) -> dict[str, float]:
    return {name: float(value) for name, value in fit.trainer.callback_metrics.items()}


def _inspect(
    factory: Factory, callbacks: Sequence[Any], validates: bool, settings: dict[str, Any], fit: Fit
) -> _Findings:
    (monitor, mode, upper_loss), own = factory.objective, dict(fit.found)
    if monitor is None and not factory.is_bilevel:
        monitor = choose_monitor(fit.validated, callbacks, mode, bool(factory.learned))
    factory.objective = Objective(monitor, mode or evident_mode(monitor, callbacks) or "min", upper_loss)
    if factory.is_bilevel:  # Its decay is a term of g, and without optimisers of its own its rate is the solver's.
        own = {name: own[name] for name in own.keys() & {RATE} if overrides(fit.module, "configure_optimizers")}
    if any(getattr(layer, "sparse", False) is True for layer in fit.module.modules()):
        own.pop(DECAY, None)  # torch's optimisers refuse it for sparse gradients.
    found = _Findings(factory.objective, planned_steps(fit.trainer), _logged(fit), own)
    if factory.is_bilevel:
        _check_levels(factory, fit, validates, found.warnings)
    if factory.has_x:
        _measure(factory, fit, found)
    _find_loss_values(factory, fit, settings, found)
    return found


def _find_loss_values(factory: Factory, fit: Fit, settings: dict[str, dict[str, Any]], found: _Findings) -> None:
    module, monitor = fit.module, factory.objective.monitor
    changes: dict[str, Any] = {value.name: partial(value.nudged, module) for value in factory.learned}
    changes |= {name: partial(holding, module, other) for name, other in settings.items() if other}
    for name, change in changes.items():
        with suppress(Exception):  # The module cannot compute with that value alone changed, so it is the model's.
            if is_in_loss(module, partial(_loss, fit, "lower"), change()):
                found.in_loss.append(name)
                found.loss_settings |= {path: lookup(factory.start, path) for path in settings.get(name, ())}
                score = partial(fit.validate, None) if monitor else partial(_loss, fit, "upper")
                found.put_back += [name] if is_in_loss(module, score, change()) else []


def _loss(fit: Fit, level: Level) -> Any:
    (batch,) = fit.loaders.batches(level, 1)
    with fit.trainer.precision_plugin.train_step_context():
        if hasattr(fit.module, "lower_loss"):
            return getattr(fit.module, f"{level}_loss")(batch)
        return run_step(fit.module, "training_step" if level == "lower" else "validation_step", batch)


def _check_levels(factory: Factory, fit: Fit, validates: bool, notes: list[str]) -> None:
    loaders = fit.loaders
    if not loaders.is_paired() and loaders.validation is None and not is_pair(loaders.first_batch()):
        raise SetupError(
            "One loader feeds both the upper and the lower loss, so `tune` would judge x on the training data. Pass "
            'a DataModule with a `val_dataloader`, or {"upper": val_loader, "lower": train_loader}. If the two losses '
            "read different parts of a batch, pass the one loader as both."
        )
    if validates and overrides(fit.module, "validation_step") and loaders.find_validation(factory.validation) is None:
        notes.append(
            "`validation_step` will not run, since there is no `val_dataloader`. Pass `val_dataloaders` to `tune`."
        )


def _measure(factory: Factory, fit: Fit, found: _Findings) -> None:
    problem, evaluator = factory.problem(fit.module), None
    try:
        evaluator = TrialEvaluator(fit.trainer, problem, fit.loaders)
        (y := evaluator.problem.y).write(fit.first_y(y))
        loss, feasibility = evaluator.upper_losses()[0], evaluator.feasibility()
    except NonFinite as failure:
        where = "".join(getattr(failure, "__notes__", ()))
        where = where or find_non_finite(evaluator and evaluator.first, "the first batch") or ""
        advice = where or "Start inside the loss's domain."
        raise SetupError(f"At the starting point {failure}, which is not finite. {advice}") from None
    except Exception as error:
        if factory.is_bilevel or isinstance(error, BilevelError | torch.OutOfMemoryError):
            raise
        steps = (fit.module.training_step, fit.module.validation_step)
        fetches = any("dataloader_iter" in inspect.signature(step).parameters for step in steps)
        raise SetupError(
            "For a hypergradient, `learn` calls the module's steps with a batch of one loader. "
            + ("Yours take a `dataloader_iter`" if fetches else f"That raised {type(error).__name__}: {error}")
            + ". Pass the validation data as one DataLoader, or move the values to `search`."
        ) from error
    found.is_random = evaluator.is_random()
    box = evaluator.problem.region.hulls.get("upper")
    found.untrained = Untrained(
        evaluator.problem.x.read().cpu(), box and (box.low.cpu(), box.high.cpu()), loss, feasibility
    )
    if factory.is_bilevel:
        return
    found.followed = problem.followed
    if problem.followed == TRAINING_LOSS and evaluator.upper_is_lower():
        raise SetupError(
            "Validation gives no loss with a gradient, and `training_step` finds the training rows in its batches, so "
            "the hypergradient would follow the training loss. Log the validation loss without `.item()`, or pass "
            "`upper_loss`."
        )
