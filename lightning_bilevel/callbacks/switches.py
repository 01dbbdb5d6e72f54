"""Halves the tolerance on each switch to FRG, and logs every switch."""

import logging
from typing import Any, NamedTuple

from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.loggers import TensorBoardLogger

from lightning_bilevel.solvers.base import FRG, PHASE_NAMES, PhasedState

log = logging.getLogger(__name__)

_REASONS = {
    "feasible": "the feasibility is within the tolerance",
    "infeasible": "the feasibility is above the tolerance",
    "stalled": "this phase has stopped making progress",
    "negative_curvature": "y is near a saddle or a maximum of the lower loss",
}


class Switch(NamedTuple):
    """A change of phase at step index `step`, counted from 0. That step is taken in the new phase."""

    step: int
    direction: str
    """Either "TMG_to_FRG" or "FRG_to_TMG"."""
    reason: str
    """One of "feasible", "infeasible", "stalled" and "negative_curvature"."""


class SwitchCallback(Callback):
    """Halves the solver's tolerance on each switch to FRG, and logs every switch at its exact step.

    Every logger gets the scalar `switch/<direction>/<reason>`, whose value is the new phase.
    TensorBoard also gets a sentence under Text, and so does Python's `logging`.

    Attributes:
        switches: Every switch of the run, those before a resume included.
    """

    def __init__(self) -> None:
        self.switches: list[Switch] = []

    @property
    def switch_steps(self) -> list[int]:
        """The step index k of each switch, counted from 0."""
        return [switch.step for switch in self.switches]

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        state = pl_module.solver_state
        self.switches = [_read(entry) for entry in state.switches] if isinstance(state, PhasedState) else []

    def on_train_batch_end(
        self, trainer: Trainer, pl_module: LightningModule, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        state = pl_module.solver_state
        if isinstance(state, PhasedState) and state.switches:
            latest = self.switches[-1].step if self.switches else -1
            for entry in state.switches if state.switches[-1]["step"] > latest else ():
                if entry["step"] > latest:
                    self._note(trainer, state, entry)

    def _note(self, trainer: Trainer, state: PhasedState, entry: dict[str, Any]) -> None:
        switch = _read(entry)
        self.switches.append(switch)
        if entry["phase"] == FRG:
            state.tolerance /= 2
        if not trainer.is_global_zero:
            return
        sentence = (
            f"Step {switch.step}: {switch.direction.replace('_', ' ')}, because "
            f"{_REASONS.get(switch.reason, switch.reason)}. The tolerance is {state.tolerance:.3g}."
        )
        log.info(sentence)
        for logger in trainer.loggers:
            logger.log_metrics({f"switch/{switch.direction}/{switch.reason}": entry["phase"]}, step=switch.step)
            if isinstance(logger, TensorBoardLogger):
                logger.experiment.add_text("bilevel/switch_log", sentence, switch.step)


def _read(entry: dict[str, Any]) -> Switch:
    (source,) = (name for phase, name in PHASE_NAMES.items() if phase != entry["phase"])
    return Switch(entry["step"], f"{source}_to_{PHASE_NAMES[entry['phase']]}", entry["reason"])
