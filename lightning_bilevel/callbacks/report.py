"""The short report at the end of a fit."""

import logging
import math
import warnings
from collections import deque
from contextlib import suppress
from functools import partial
from typing import Any

import torch
from lightning.pytorch import Callback, Trainer
from torch import Tensor

from lightning_bilevel.callbacks.course import LossCurve, describe_moves
from lightning_bilevel.callbacks.final_checkpoint import save_last
from lightning_bilevel.callbacks.upkeep import UpkeepCallback
from lightning_bilevel.certificate.examination import Thresholds, examine
from lightning_bilevel.certificate.verdict import Certificate
from lightning_bilevel.derivatives import NonFinite
from lightning_bilevel.derivatives.batches import count_rows
from lightning_bilevel.derivatives.heartbeat import Heartbeat
from lightning_bilevel.derivatives.optimized import Optimized
from lightning_bilevel.errors import BilevelError, harmless
from lightning_bilevel.numerics.bfgs import DENSE_LIMIT
from lightning_bilevel.solvers import AdaptiveTPHSD, LowerOnly, storage
from lightning_bilevel.solvers.base import PHASE_NAMES, PhasedState
from lightning_bilevel.training.flawed_data import Parts
from lightning_bilevel.training.loss_context import side_oracle
from lightning_bilevel.training.optimizer import run_of
from lightning_bilevel.training.run import Run

log = logging.getLogger(__name__)

_WINDOWS, _OPEN_ENDED_WINDOW = 50, 20
"""With data, f is averaged over this part of the run, or over this many steps if its length is unknown."""
_SAME = 1e-5
"""The relative difference that another order of summing may cause."""


class ReportCallback(Callback):
    """Prints what f did and where x went, then the phases, a quick certificate of the last batch, and advice.

    It warns if the fit made things worse.

    Args:
        enabled: Pass `ReportCallback(enabled=False)` to the Trainer for a fit without a report.

    Attributes:
        text: The latest report.
        certificate: Its certificate. `certify` gives the full one.
    """

    def __init__(self, enabled: bool = True) -> None:
        self.enabled = enabled
        self.text = ""
        self.certificate: Certificate | None = None
        self._course = LossCurve()
        self._first_values: dict[str, Tensor] = {}
        self._batches: deque[Parts] = deque(maxlen=2)

    def state_dict(self) -> dict[str, Any]:
        return {"course": storage.dump_state(self._course), "x": self._first_values} if self._first_values else {}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._course, self._first_values = LossCurve(), state_dict["x"]
        storage.load_state(self._course, state_dict["course"], torch.empty(0))

    def on_train_start(self, trainer: Trainer, pl_module: Any) -> None:
        if self.enabled and not (trainer.global_step and self._first_values):
            self._course, self._first_values = LossCurve(), {}
            with harmless("The closing report cannot show x"):
                self._first_values = _values(pl_module)

    def on_train_batch_end(self, trainer: Trainer, pl_module: Any, outputs: Any, batch: Any, batch_idx: int) -> None:
        if self.enabled and "upper_loss" in (run := run_of(trainer)).figures:
            self._batches.append(run.parts)
            window = 1 if _is_whole(run) else run.horizon // _WINDOWS if run.horizon else _OPEN_ENDED_WINDOW
            self._course.add(run.figures["upper_loss"], trainer.global_step - 1, window)

    def on_train_end(self, trainer: Trainer, pl_module: Any) -> None:
        if not (self.enabled and "upper" in (run := run_of(trainer)).parts and self._course.start.count):
            return
        kinds = list(map(type, callbacks := trainer.callbacks))  # type: ignore[attr-defined]
        if UpkeepCallback not in kinds[: callbacks.index(self)]:
            save_last(trainer)
        worse = False
        with harmless("The closing report failed"):
            worse = self._report(trainer, pl_module, run)
        self._batches.clear()
        if worse and trainer.is_global_zero:
            warnings.warn("This fit made the upper loss worse. Its closing report says what to try.", stacklevel=2)

    def _report(self, trainer: Trainer, pl_module: Any, run: Run) -> bool:
        try:
            findings = self._examine(run, trainer)
        except BilevelError as error:
            self.certificate, findings = None, [str(error)]
        except NonFinite as failure:
            self.certificate, findings = None, [f"This point cannot be certified: {failure}, which is not finite."]
        opening = [str(self._course), *describe_moves(self._first_values, _values(pl_module))]
        if (not _is_whole(run) or run.problem.surveys["upper"].samples) and not isinstance(run.acting, LowerOnly):
            opening.append("y trained too, so f alone says nothing of x. `refit_gain` measures what x gained.")
        warning = self._warning(run)
        self.text = "\n".join(
            [
                *opening,
                *warning,
                _phases(run),
                *findings,
                *run.acting.advice(run.state),
                *_sparsity(run),
                *_optimizers(run),
            ]
        )
        if trainer.is_global_zero:
            log.info(self.text)
        return bool(warning) and self._course.worse_than_start

    def _warning(self, run: Run) -> list[str]:
        """A y that is not yet feasible can have any f, so a solution need not be below the start."""
        course = self._course
        if (self.certificate and self.certificate.solved) or not (course.worse_than_start or course.worse_than_best):
            return []
        if isinstance(run.solver, AdaptiveTPHSD):
            remedy = "Try another start for x, smaller rates in any optimisers of your own, or `tune`."
        elif run.solver.step_arguments and not isinstance(run.solver, LowerOnly):
            steps = " and ".join(f"`{name}`" for name in run.solver.step_arguments)
            remedy = f"Try a lower {steps}, or the default solver."
        else:
            remedy = "Try another value of x, or the default solver."
        if course.worse_than_start:
            return [f"Warning: this fit made things worse. The upper loss ended above its start. {remedy}"]
        return [
            f"Warning: the upper loss got worse after step {course.best_step}, so the model may have overfitted. Judge "
            f"x by `refit`, or keep the best model with `ModelCheckpoint(monitor=...)`. {remedy}"
        ]

    def _examine(self, run: Run, trainer: Trainer) -> list[str]:
        rows = sum(count_rows(part.batch) or 0 for part in run.parts["lower"])
        whole = _is_whole(run) or self._has_full_batches(run, trainer)
        data = "the whole problem" if whole else f"the last batch{f' of {rows}' if rows else ''} alone"
        # An iteration costs about three products, so this keeps the report to a few percent of the fit.
        iterations = min(max(2, run.state.steps // 100, 15 if run.problem.y.size <= 15 else 0), 50)
        beat = Heartbeat("The closing report")
        with side_oracle(run.problem, run.parts, trainer.precision_plugin, trainer.global_step, beat) as oracle:
            thorough = whole and run.problem.x.size + run.problem.y.size <= DENSE_LIMIT
            found = examine(oracle, data, iterations, Thresholds(), run.acting.multiplier(run.state), thorough)
        self.certificate = found
        lines = [f"On {data}:", found.figures()]
        if whole or found.solved or found.plateau:
            lines.append(found.verdict)
        elif found.feasible and not found.lower_minimum:
            lines.append("y is at a saddle or a maximum of the lower loss, not at a minimum.")
        if not whole:
            lines.append("A minibatch's noise inflates these figures. `certify` measures them on all the data.")
        elif not (found.stationarity_converged or found.stationary) or not found.curvature_converged:
            lines.append("This check is a quick one. `certify` iterates for longer.")
        if found.feasible and not found.lower_minimum:
            other = "" if isinstance(run.solver, AdaptiveTPHSD) else "AdaptiveTPHSD, or "
            lines.append(f"Every stationary point of the lower loss is feasible. Try {other}another start.")
        elif _is_whole(run) and not found.feasible:
            lines.append("Run more steps, and check that the lower loss has a minimum.")
        elif whole and found.feasible and not (found.solved or found.plateau) and _keeps_y_from_f(run):
            lines.append(
                "If g leaves a part of y free and f is no validation loss, `select_minimum=True` lets f place it."
            )
        return lines

    def _has_full_batches(self, run: Run, trainer: Trainer) -> bool:
        """Whether the last two steps had the same data, in any order."""
        figures = []
        for parts in self._batches:
            with (
                side_oracle(run.problem, parts, trainer.precision_plugin, trainer.global_step) as oracle,
                suppress(NonFinite),
            ):
                figures.append(oracle.read(oracle.upper_value(), oracle.lower().value))
        return len(figures) == 2 and all(map(partial(math.isclose, rel_tol=_SAME), *figures))


def _sparsity(run: Run) -> list[str]:
    problem = run.problem
    names = sorted(problem.surveys["lower"].sparse & set(map(problem.region.name, problem.y.parameters)))
    return [
        f"`lower_loss` takes the absolute values or norms of {name}, so y cannot reach exact zeros and x gets a poor "
        "hypergradient. Declare that penalty in `proximal_terms`, as `L1` or `GroupL1`."
        for name in names[:1]
    ]


def _optimizers(run: Run) -> list[str]:
    problem = run.problem
    notes = [
        f"{name}'s `weight_decay` shrinks y, but is no term of a loss. The hypergradient, the feasibility and the "
        "certificate ignore it, and are those of `lower_loss` without it."
        for name in Optimized.of(problem.module).ignored
    ]
    levels = [set(map(id, block.parameters)) for block in (problem.x, problem.y)]
    groups = (set(map(id, group["params"])) for own in problem.optimizers for group in own.param_groups)
    if isinstance(run.acting, AdaptiveTPHSD) and any(g & levels[0] and g & levels[1] for g in groups):
        notes.append(
            "`configure_optimizers` has x in one group with y, so x had the weights' learning rate. List "
            "`self.lower_parameters()` alone, and the solver sizes the steps of x."
        )
    return notes


def _keeps_y_from_f(run: Run) -> bool:
    return isinstance(run.solver, AdaptiveTPHSD) and not run.solver.selects(run.problem)


def _is_whole(run: Run) -> bool:
    return all(part.batch is None for parts in run.parts.values() for part in parts)


def _values(module: Any) -> dict[str, Tensor]:
    return {name: value.detach().to("cpu", copy=True) for name, value in module.upper_values().items()}


def _phases(run: Run) -> str:
    state = run.state
    head = f"{type(run.solver).__name__} took {state.steps} steps and {run.evaluations:,} gradient evaluations"
    if not isinstance(state, PhasedState):
        return f"{head}."
    steps = [str(switch["step"]) for switch in state.switches]
    where = ", ".join(steps if len(steps) <= 8 else [*steps[:4], "...", *steps[-3:]])
    switches = {0: "no switch", 1: f"1 switch (at step {where})"}.get(len(steps), f"{len(steps)} switches (at {where})")
    moves = " This solver learns x in both phases." if isinstance(run.solver, AdaptiveTPHSD) else ""
    return (
        f"{head}: {state.steps - state.restoring_steps} steps in TMG and {state.restoring_steps} in FRG, "
        f"with {switches}. It ended in {PHASE_NAMES[state.phase]}.{moves}"
    )
