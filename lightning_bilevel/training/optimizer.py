"""The optimiser that the Trainer sees."""

from collections.abc import Callable, Iterator, Sequence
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

    It lists the parameters, since callbacks look for them here, but never moves them. Where the module's own
    optimisers step y, it shows their very groups, so that callbacks and hooks read, set and add the real rates.
    """

    def __init__(self, run: Run, own: Sequence[torch.optim.Optimizer] = ()) -> None:
        self.run = run
        self._own: Sequence[torch.optim.Optimizer] = ()
        super().__init__(run.problem.x.parameters + run.problem.y.parameters, {"lr": 0.0})
        self._own = own
        self.defaults = own[0].defaults if own else self.defaults
        self.step = _only_closure  # type: ignore[method-assign]  # Skips torch's profiling wrapper.

    @property
    def param_groups(self) -> list[dict[str, Any]]:
        return [group for own in self._own for group in own.param_groups] if self._own else self._groups

    @param_groups.setter
    def param_groups(self, groups: list[dict[str, Any]]) -> None:
        """`BaseFinetuning` does so on a resume, with the groups that it has added to the first optimiser."""
        self._groups = groups
        if self._own:
            self._own[0].param_groups = groups[: len(groups) - sum(len(own.param_groups) for own in self._own[1:])]

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        if self._own:
            self._own[0].add_param_group(param_group)
        else:
            super().add_param_group(param_group)

    def show_rate(self) -> None:
        if not self._own:
            self.param_groups[0]["lr"] = self.run.state.step_size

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
