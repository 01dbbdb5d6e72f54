"""The optimiser that the Trainer sees."""

from collections.abc import Callable
from typing import Any

import torch
from lightning.pytorch import Trainer

from lightning_bilevel.training.run import Run


def run_of(trainer: Trainer) -> Run:
    """The run of a Trainer that is fitting a bilevel module."""
    optimizer: Any = trainer.optimizers[0]
    run: Run = optimizer.run
    return run


def _only_closure(closure: Callable[[], Any] | None = None) -> Any:
    return None if closure is None else closure()


class SolverOptimizer(torch.optim.Optimizer):
    """Stands in for the solver, so that the Trainer counts its steps and saves its state.

    Its one parameter is a dummy whose gradient tells the float16 loss scaler of an overflow.
    """

    def __init__(self, run: Run) -> None:
        self.run = run
        self._signal = torch.zeros((), dtype=torch.float32, device=run.problem.y.device, requires_grad=True)
        super().__init__([self._signal], {"lr": 0.0})
        self._reports = {flag: torch.full_like(self._signal, torch.inf if flag else 0.0) for flag in (False, True)}
        self.step = _only_closure  # type: ignore[method-assign]  # Skips torch's profiling wrapper.

    def report(self, overflowed: bool) -> None:
        self._signal.grad = self._reports[overflowed]
        self.param_groups[0]["lr"] = self.run.state.step_size

    def state_dict(self) -> dict[str, Any]:
        return self.run.state_dict()

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.run.load_state_dict(state_dict)
