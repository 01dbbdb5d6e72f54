"""One solver at work on one problem: each step happens whole or not at all."""

import math
import warnings
from collections.abc import Callable, Mapping
from functools import partial
from itertools import product
from typing import Any

import torch

from lightning_bilevel.derivatives import NonFinite, Oracle, Pair, Problem
from lightning_bilevel.derivatives.batches import Part, pair_up, split
from lightning_bilevel.derivatives.blocks import Level
from lightning_bilevel.derivatives.heartbeat import Heartbeat
from lightning_bilevel.derivatives.oracle import NEXT_POINT, PRODUCT, Overflow
from lightning_bilevel.derivatives.passes import Precision
from lightning_bilevel.derivatives.problem import ProductChoice
from lightning_bilevel.errors import BadStart, BilevelError, DivergenceError, SetupError, listing
from lightning_bilevel.solvers import AdaptiveTPHSD, storage
from lightning_bilevel.solvers.base import Diverged, Solver
from lightning_bilevel.solvers.lower_half import lower_half
from lightning_bilevel.solvers.torch_optimizer import SolverArgument
from lightning_bilevel.training.checkpoints import FORMAT_VERSION, check_format, migrate
from lightning_bilevel.training.flawed_data import FlawedBatches, Parts
from lightning_bilevel.training.history import History

_USUAL_COST, _USUAL_STEPS = 3, 50
"""A step is expected to cost the mean so far, with 50 imagined steps of 3 evaluations to outweigh a costly start."""


class Run:
    """Holds the solver's state, and takes its steps.

    Attributes:
        figures: `upper_loss`, `lower_loss` and `feasibility` at the start of the latest step, and the
            `gradient_evaluations` up to its end.
        budget: The number of those at which the run will end.
        parts: The latest step's data.
        acting: The solver that takes the steps. While all of x is frozen, that is ordinary training.
        rearranged: Whether the trainable parameters have changed since the start.
        after_step: Called before any callback hears of a step.
    """

    def __init__(self, problem: Problem, solver: Solver[Any], micro_batches: int = 1) -> None:
        if problem.region and not solver.honours_constraints:
            raise SetupError(
                f"{type(solver).__name__} cannot honour `parameter_bounds` or `proximal_terms`, which this module has. "
                "Use the default solver, AdaptiveTPHSD, or LowerOnly."
            )
        if problem.optimizers and not (solver.takes_optimizers or problem.is_adapted):
            warnings.warn(
                f"{type(solver).__name__} is an update rule of its own, so the optimisers of `configure_optimizers` "
                "take no step. AdaptiveTPHSD and LowerOnly use them.",
                stacklevel=2,
            )
        problem.region.move_inside()
        self.problem = problem
        self.solver = self.acting = solver
        self.state = solver.start(problem)
        self.micro_batches = micro_batches
        self.horizon: int | None = None
        self.budget: int | None = None
        self.figures: dict[str, float] = {}
        self.parts: dict[Level, list[Part]] = {}
        self._precision = Precision()
        self.rearranged = False
        self.after_step: Callable[[], object] | None = None
        self._flags = _flags(problem)
        self._flawed = FlawedBatches()

    @property
    def evaluations(self) -> int:
        return int(self.figures.get("gradient_evaluations", 0))

    def _horizon(self, clock: int) -> int | None:
        if self.budget is None:
            return self.horizon
        cost = (self.evaluations + _USUAL_COST * _USUAL_STEPS) / (clock + _USUAL_STEPS)
        end = clock + max(math.ceil((self.budget - self.evaluations) / cost), 1)
        return min(end, self.horizon or end)

    def follow_parameters(self, clock: int, thorough: bool) -> None:
        """Start the solver again if parameters were frozen or unfrozen or, with `thorough`, replaced."""
        if not thorough and self._flags == _flags(self.problem):
            return
        old, new = self.problem, self.problem.renewed()
        self._flags, old.everything = _flags(new), new.everything
        paused = not new.x.parameters[0].requires_grad
        if _members(old) == _members(new) and paused == (self.acting is not self.solver):
            return
        self.acting = lower_half(self.solver, "upper" in self.solver.levels) if paused else self.solver
        before, self.state = self.state, self.acting.restart(new, self.state, clock)
        for own, earlier in product(vars(self.state).values(), vars(before).values()):
            if isinstance(own, SolverArgument) and isinstance(earlier, SolverArgument) and own.level == earlier.level:
                own.take_over(earlier)
        self.problem, self.rearranged = new, True
        History.of(new.module).include(new.module, [*old.names(), *new.names()])

    def follow_device(self) -> None:
        """Call when the module may have moved. Nothing stays behind."""
        y = self.problem.y
        if y.parameters[0].device != y.device:
            self.problem.follow()
            storage.move_state(self.state, y.device, y.dtype)
            for optimizer in self.problem.optimizers:
                optimizer.load_state_dict(optimizer.state_dict())  # It puts what it loads beside its parameters.
            self.parts = {}

    def step(self, batch: Any, clock: int, precision: Precision | None = None) -> bool:
        """Take one step, and return False if a float16 overflow or a flaw in the data dropped it."""
        batches = dict(zip(("upper", "lower"), pair_up(batch), strict=True))
        self.parts = {level: split(batches[level], self.micro_batches) for level in self.solver.levels}
        self._precision = Precision(precision and precision.autocast)
        state = storage.fork(self.state)
        choice = self.problem.choice
        beat = Heartbeat(f"Step {clock}")
        oracle = Oracle(
            self.problem, self.parts, clock=clock, horizon=self._horizon(clock), precision=precision, heartbeat=beat
        )
        try:
            with oracle.session():
                figures = oracle.commit(self.acting.step(oracle, state))
            if not oracle.healthy and self._has_flawed_data(Pair(oracle.x, oracle.y), clock):
                return False
        except Overflow:
            self.problem.choice = choice
            return False
        except NonFinite as failure:
            if self._has_flawed_data(oracle.origin, clock):
                return False
            raise self._explain(failure, clock) from None
        except Diverged as failure:
            self.problem.x.write(failure.point.x)
            self.problem.y.write(failure.point.y)
            raise DivergenceError(
                f"{type(self.solver).__name__} diverged at step {clock}: {failure}. Check that the lower loss has a "
                "minimum at every x, that the upper loss is bounded below, and the rates of any optimisers of your "
                "own. The parameters are back at the last sound point."
            ) from None
        finally:
            self.figures["gradient_evaluations"] = float(self.evaluations + oracle.budget.spent)
        if not state.steps and isinstance(self.acting, AdaptiveTPHSD):  # Its watchdog keeps the start too.
            History.of(self.problem.module).share(self.problem.module, self.problem.y, oracle.y)
        state.steps += 1
        self.state = state
        # A step that backs off from a bad point leaves the last real figures standing.
        self.figures.update({name: number for name, number in figures.items() if number - number == 0})
        return True

    def _explain(self, failure: NonFinite, clock: int) -> BilevelError:
        if self.state.steps == 0 and failure.what != NEXT_POINT and self._fails_on(self.parts, clock, failure):
            return BadStart(
                f"At the starting point {failure}, which is not finite. Start inside the loss's domain, "
                "and check the module's own tensors for NaN."
            )
        steps = " and ".join(f"`{name}`" for name in self.solver.step_arguments)
        remedy = f"Lower {steps}, or set" if steps else "Check the data and the losses for NaN, or set"
        return DivergenceError(
            f"{type(self.solver).__name__} diverged at step {clock}: {failure}, which is not finite. "
            f"{remedy} `gradient_clip_val` on the module. The parameters keep their last finite values."
        )

    def _has_flawed_data(self, start: Pair, clock: int) -> bool:
        """If so, the parameters are back at the `start` of the step."""
        fails_on = partial(self._fails_on, clock=clock, at=start)
        if flawed := self._flawed.is_flawed(self.parts, clock, self.problem.ranks, fails_on):
            self.problem.x.write(start.x)
            self.problem.y.write(start.y)
        return flawed

    def _fails_on(self, parts: Parts, clock: int, failure: NonFinite | None = None, at: Pair | None = None) -> bool:
        """Whether the point itself is at fault, and not one that a solver's inner steps led to."""
        oracle = Oracle(self.problem, parts, clock=clock, precision=self._precision)
        try:
            with oracle.session(observe=False):
                if "upper" in parts:
                    oracle.upper(at)
                lower = oracle.lower(at, wrt_x=True)
                if failure is not None and failure.what == PRODUCT:
                    oracle.product(lower, lower.y)
                oracle.read()
        except NonFinite:
            return True
        return False

    def state_dict(self) -> dict[str, Any]:
        choice = self.problem.choice
        return {
            "format_version": FORMAT_VERSION,
            "solver": type(self.solver).__name__,
            "solver_state": storage.dump_state(self.state),
            "optimizers": [[type(own).__name__, storage.dump_state(own)] for own in self.problem.optimizers],
            "seed": self.problem.seed,
            "hessian_product": self.problem.hessian_product,
            "product_choice": None if choice is None else dict(vars(choice)),
            "figures": dict(self.figures),
            "prox_step": self.problem.prox_step,
            "trainable": self._trainable() if self.rearranged else None,
        }

    def _trainable(self) -> list[str]:
        """As of the latest step, since a hook may have frozen others after it."""
        flags = dict(zip(map(id, self.problem.everything), self._flags, strict=True))
        return [name for name, parameter in self.problem.module.named_parameters() if flags.get(id(parameter))]

    def load_state_dict(self, saved: Mapping[str, Any]) -> None:
        check_format(saved)
        if saved["solver"] != (name := type(self.solver).__name__):
            raise SetupError(
                f"The checkpoint holds the state of the solver {saved['solver']}, but this module uses {name}. "
                f"Resume with `solver={saved['solver']}(...)`. To go on from its weights with {name}, call "
                "`load_from_checkpoint(path, solver=...)` and fit without `ckpt_path`."
            )
        if (trainable := saved.get("trainable")) is not None:
            for parameter_name, parameter in self.problem.module.named_parameters():
                parameter.requires_grad_(parameter_name in trainable)
            self.follow_parameters(0, thorough=True)
            self.rearranged = True
        self._load_optimizers(saved.get("optimizers"))
        like = torch.empty(0, dtype=self.problem.y.dtype, device=self.problem.y.device)
        storage.load_state(self.state, migrate(saved["solver_state"], saved["format_version"]), like)
        self.problem.seed = saved["seed"]
        self.figures, self.problem.prox_step = dict(saved["figures"]), saved.get("prox_step")
        if saved["product_choice"] and saved["hessian_product"] == self.problem.hessian_product:
            self.problem.choice = ProductChoice(**saved["product_choice"])

    def _load_optimizers(self, saved: list[Any] | None) -> None:
        """A checkpoint from before format 4 has none, and they start afresh."""
        kinds = [type(own).__name__ for own in self.problem.optimizers]
        if saved is not None and kinds != [kind for kind, _ in saved]:
            raise SetupError(
                f"The checkpoint's `configure_optimizers` gave {listing(kind for kind, _ in saved)}, but this module's "
                f"gives {listing(kinds)}. Resume with the same ones, or fit without `ckpt_path`."
            )
        for own, (_, state) in zip(self.problem.optimizers, saved or (), strict=False):
            own.load_state_dict(state)


def _flags(problem: Problem) -> list[bool]:
    return [parameter.requires_grad for parameter in problem.everything]


def _members(problem: Problem) -> list[list[int]]:
    return [list(map(id, block.parameters)) for block in (problem.x, problem.y)]
