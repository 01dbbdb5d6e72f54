"""A user's own torch optimiser and scheduler for one level."""

from collections.abc import Callable, Iterable
from itertools import groupby
from typing import Any

from torch import Tensor
from torch.optim import LBFGS, Optimizer
from torch.optim.lr_scheduler import LRScheduler, ReduceLROnPlateau

from lightning_bilevel.derivatives import Oracle, Problem
from lightning_bilevel.derivatives.blocks import Level
from lightning_bilevel.derivatives.optimized import Optimized
from lightning_bilevel.errors import SetupError

# The same as Lightning's types of these names, which the CLI knows how to fill from YAML.
OptimizerCallable = Callable[[Iterable], Optimizer]  # type: ignore[type-arg]
LRSchedulerCallable = Callable[[Optimizer], LRScheduler]


def check_callables(prefix: str, optimizer: object, scheduler: object) -> None:
    """Refuse an optimiser that is already built, and a scheduler without an optimiser."""
    if optimizer is not None and not callable(optimizer):
        raise SetupError(
            f"`{prefix}optimizer` got {type(optimizer).__name__}. Pass something that builds an optimiser from "
            "parameters, such as `functools.partial(torch.optim.SGD, lr=0.1)`."
        )
    if scheduler is not None and not callable(scheduler):
        raise SetupError(
            f"`{prefix}scheduler` got {type(scheduler).__name__}. Pass something that builds a scheduler from an "
            "optimiser, such as `functools.partial(torch.optim.lr_scheduler.CosineAnnealingLR, T_max=1000)`."
        )
    if scheduler is not None and optimizer is None:
        raise SetupError(f"`{prefix}scheduler` was given without `{prefix}optimizer`. Pass both.")


def own_optimizer(
    problem: Problem, level: Level, optimizer: OptimizerCallable | None, scheduler: LRSchedulerCallable | None
) -> "TorchOptimizer | None":
    """The solver's for one level, or those of the module's `configure_optimizers` that list any of its parameters."""
    members = set(map(id, (problem.x if level == "upper" else problem.y).parameters))
    listing = [o for o in problem.optimizers if any(id(p) in members for g in o.param_groups for p in g["params"])]
    if listing and optimizer is not None:
        raise SetupError(
            f"The {level} parameters have two optimisers: {type(listing[0]).__name__} from `configure_optimizers`, and "
            f"the solver's `{level}_optimizer`, which `LowerOnly` calls `optimizer`. Remove one of them."
        )
    if optimizer is not None:
        return SolverArgument(problem, level, optimizer, scheduler)
    return TorchOptimizer(problem, level, listing) if listing else None


class TorchOptimizer:
    """Steps one level's real parameters with the module's own optimisers, which the run saves and schedules.

    Attributes:
        is_binding: Whether they take every step. A wrapped module's give way where g can be solved to full precision.
    """

    def __init__(self, problem: Problem, level: Level, optimizers: list[Optimizer]) -> None:
        self.level, self.optimizers = level, optimizers
        self.is_binding = not problem.is_adapted or bool(Optimized.of(problem.module).ignored)
        if level == "upper" and any(isinstance(optimizer, LBFGS) for optimizer in optimizers):
            raise SetupError("LBFGS cannot step x, which has one hypergradient a step. Give it y's parameters alone.")

    @property
    def rate(self) -> float:
        return float(self.optimizers[0].param_groups[0].get("lr") or 0.0)

    def step(self, oracle: Oracle, gradient: Tensor, loss: Tensor) -> Tensor:
        """The level's next point. This changes the optimisers in place, so call it after the last `read`."""
        return oracle.optimizer_step(self.level, self.optimizers, gradient, loss)

    def state_dict(self) -> dict[str, Any] | None:
        return None

    def load_state_dict(self, saved: dict[str, Any] | None) -> None:
        if saved is not None:
            raise self._another(saved["kind"])

    def _another(self, kind: str) -> SetupError:
        return SetupError(
            f"The checkpoint's {self.level} optimizer is {kind}, but the solver now has "
            f"{type(self.optimizers[0]).__name__}. Resume with the same one, or fit without `ckpt_path`."
        )


class SolverArgument(TorchOptimizer):
    """One that a solver builds from its arguments. The scheduler advances with every step of the optimiser."""

    def __init__(
        self, problem: Problem, level: Level, optimizer: OptimizerCallable, scheduler: LRSchedulerCallable | None
    ) -> None:
        parameters: list[Any] = (problem.x if level == "upper" else problem.y).parameters
        if len(set(map(type, parameters))) > 1 and problem.sharded_layers:  # Fused kernels take one kind at a time.
            parameters = [{"params": list(alike)} for _, alike in groupby(parameters, type)]
        self.optimizer = optimizer(parameters)
        if not isinstance(self.optimizer, Optimizer):
            raise SetupError(f"The {level} level's optimizer is {type(self.optimizer).__name__}. Pass one of torch's.")
        Optimized.note(problem.module, [self.optimizer])
        super().__init__(problem, level, [self.optimizer])
        self.scheduler, self.is_binding = None if scheduler is None else scheduler(self.optimizer), True

    def step(self, oracle: Oracle, gradient: Tensor, loss: Tensor) -> Tensor:
        moved = super().step(oracle, gradient, loss)
        if isinstance(self.scheduler, ReduceLROnPlateau):
            self.scheduler.step(loss.item())
        elif self.scheduler is not None:
            self.scheduler.step()
        return moved

    def take_over(self, old: "SolverArgument") -> None:
        """Go on with the rates of an optimiser over other parameters, and with its moments for those in common."""
        groups, moments = self.optimizer.param_groups, old.optimizer.state
        for group, before in zip(groups, old.optimizer.param_groups, strict=False):
            group.update({name: value for name, value in before.items() if name not in ("params", "param_names")})
        self.optimizer.state.update({p: moments[p] for group in groups for p in group["params"] if p in moments})
        if self.scheduler is not None and old.scheduler is not None:
            self.scheduler.load_state_dict(old.scheduler.state_dict())

    def state_dict(self) -> dict[str, Any]:
        return {
            "kind": type(self.optimizer).__name__,
            "optimizer": self.optimizer.state_dict(),
            "scheduler": None if self.scheduler is None else self.scheduler.state_dict(),
        }

    def load_state_dict(self, saved: dict[str, Any] | None) -> None:
        kind = "none" if saved is None else saved["kind"]
        if saved is None or kind != type(self.optimizer).__name__:
            raise self._another(kind)
        self.optimizer.load_state_dict(saved["optimizer"])
        if self.scheduler is not None and saved["scheduler"] is not None:
            self.scheduler.load_state_dict(saved["scheduler"])
