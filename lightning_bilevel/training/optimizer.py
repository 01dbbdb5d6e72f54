"""The optimiser that the Trainer sees."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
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

    It lists the parameters, since callbacks look for them here, but never moves them.
    """

    def __init__(self, run: Run) -> None:
        self.run = run
        super().__init__(run.problem.x.parameters + run.problem.y.parameters, {"lr": 0.0})
        self.step = _only_closure  # type: ignore[method-assign]  # Skips torch's profiling wrapper.

    @contextmanager
    def showing(self, overflowed: bool) -> Iterator[None]:
        """Offer the float16 loss scaler one gradient, which tells it whether the step overflowed."""
        signal = torch.zeros((), dtype=torch.float32, device=self.run.problem.y.device, requires_grad=True)
        signal.grad = torch.full_like(signal, torch.inf if overflowed else 0.0)
        self.param_groups[0]["params"].append(signal)
        try:
            yield
        finally:
            self.param_groups[0]["params"].pop()

    def state_dict(self) -> dict[str, Any]:
        return self.run.state_dict()

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.run.load_state_dict(state_dict)
