"""The short report at the end of a fit."""

import logging
from typing import Any

import torch
from lightning.pytorch import Callback, Trainer

from lightning_bilevel.derivatives import Oracle
from lightning_bilevel.derivatives.batches import count_rows
from lightning_bilevel.errors import SetupError
from lightning_bilevel.evaluation.certificate import Certificate, Thresholds, examine
from lightning_bilevel.solvers.base import PHASE_NAMES, PhasedState
from lightning_bilevel.training.run import Run

log = logging.getLogger(__name__)


class ReportCallback(Callback):
    """Prints the phases, the switches, a quick certificate of the last batch, and advice.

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

    def on_train_end(self, trainer: Trainer, pl_module: Any) -> None:
        if not (self.enabled and "upper" in pl_module._run.parts):
            return
        run: Run = pl_module._run
        lines = [_phases(run), *_losses(run)]
        try:
            lines += self._examine(run, trainer.global_step)
        except SetupError as error:
            self.certificate = None
            lines.append(str(error))
        self.text = "\n".join([*lines, *run.solver.advice(run.state)])
        if trainer.is_global_zero:
            log.info(self.text)

    def _examine(self, run: Run, clock: int) -> list[str]:
        rows = sum(count_rows(part.batch) or 0 for part in run.parts["lower"])
        whole = not any(part.batch is not None for parts in run.parts.values() for part in parts)
        data = "the whole problem" if whole else f"the last batch{f' of {rows}' if rows else ''} alone"
        # An iteration costs about three products, so this keeps the report to a few percent of the fit.
        iterations = min(max(2, run.state.steps // 100, 15 if run.problem.y.size <= 15 else 0), 50)
        with torch.autocast(run.problem.y.device.type, enabled=False):
            oracle = Oracle(run.problem, run.parts, clock=clock)
            found = examine(oracle, data, iterations, Thresholds(), run.solver.multiplier(run.state))
        self.certificate = found
        lines = [f"On {data}:", found.figures()]
        if whole or found.solved:
            lines.append(found.verdict)
        elif found.feasible and not found.lower_minimum:
            lines.append("y is at a saddle or a maximum of the lower loss, not at a minimum.")
        if not whole:
            lines.append("A minibatch's noise inflates these figures. `certify` gives the verdict on all the data.")
        elif not (found.stationarity_converged or found.stationary) or not found.curvature_converged:
            lines.append("This check is a quick one. `certify` iterates for longer.")
        if found.feasible and not found.lower_minimum:
            lines.append("Every stationary point of the lower loss is feasible. Try AdaptiveTPHSD, or another start.")
        elif whole and not found.feasible:
            lines.append("Run more steps, and check that the lower loss has a minimum.")
        return lines


def _phases(run: Run) -> str:
    state = run.state
    head = f"{type(run.solver).__name__} took {state.steps} steps"
    if not isinstance(state, PhasedState):
        return f"{head}."
    steps = [str(switch["step"]) for switch in state.switches]
    where = ", ".join(steps if len(steps) <= 8 else [*steps[:4], "...", *steps[-3:]])
    switches = {0: "no switch", 1: f"1 switch (at step {where})"}.get(len(steps), f"{len(steps)} switches (at {where})")
    return (
        f"{head}: {state.steps - state.restoring_steps} in TMG and {state.restoring_steps} in FRG, "
        f"with {switches}. It ended in {PHASE_NAMES[state.phase]}."
    )


def _losses(run: Run) -> list[str]:
    if not {"upper_loss", "lower_loss"} <= run.figures.keys():
        return []
    return [f"The last upper loss was {run.figures['upper_loss']:.6g}, and the lower {run.figures['lower_loss']:.6g}."]
