"""Newton steps at the end of a refit, and whether it has converged."""

from contextlib import nullcontext, suppress
from typing import Any

from lightning.pytorch import Callback, Trainer
from torch import Tensor

from lightning_bilevel.derivatives import NonFinite, Oracle, Pair
from lightning_bilevel.errors import SetupError
from lightning_bilevel.implicit import is_convex_at, solve_lower
from lightning_bilevel.training.history import History
from lightning_bilevel.training.loss_context import side_oracle
from lightning_bilevel.training.optimizer import run_of

_LEAST_PASSES, _PASSES = 30, 600
"""The range of the budget. Within it, Newton's steps read as many batches as the training did."""
_MOST_COST = 3
"""Where even the least budget reads this many times as many, nothing is tried."""
_SMALL = 0.02
"""A fraction of g that is no reason for a warning."""


class Finishing(Callback):
    """Takes the y of a `LowerOnly` run to its minimum, if that is within reach.

    Learned penalties can lie many orders of magnitude apart. Gradient steps then hardly move the weakly held
    entries of y, and a good x would get a bad score. On minibatches it takes a convex g for that.

    Args:
        move: False only looks, and only at a convex g. So does a run with the user's own optimiser.

    Attributes:
        checked: Whether a minimum was looked for.
        shortfall: In words, if y is known to be far from it.
    """

    def __init__(self, move: bool = True) -> None:
        self.move, self.checked, self.shortfall = move, False, ""

    def on_train_end(self, trainer: Trainer, pl_module: Any) -> None:
        run = run_of(trainer)
        if not run.parts or (all_data := run.problem.all_data) is None:
            return
        problem, own = run.problem, run.state.optimizer
        move, steady = self.move and not (own and own.is_binding), not (own or run.state.noise.in_lower)
        if "random" in problem.surveys["lower"].traits or problem.surveys["lower"].generators:
            return
        with suppress(NonFinite, SetupError):  # Some loaders allow no full pass.
            with side_oracle(problem, run.parts, trainer.precision_plugin, trainer.global_step) as oracle:
                start = Pair(oracle.x, History.of(pl_module).start_of(pl_module, problem.y))
                convex = is_convex_at(oracle, start) and is_convex_at(oracle, oracle.origin)
                if not (convex or (move and steady)):
                    return
                batches = 1 if steady else len(all_data("lower"))
                if _LEAST_PASSES * batches > _MOST_COST * max(trainer.global_step, _PASSES):
                    return
                passes = min(max(trainer.global_step // batches, _LEAST_PASSES), _PASSES) if move else _LEAST_PASSES
                with nullcontext() if steady else oracle.on_all_data():
                    y = self._finish(oracle, passes, move, convex)
            problem.y.write(y)

    def _finish(self, oracle: Oracle, passes: int, move: bool, convex: bool) -> Tensor:
        kept = oracle.lower()
        found, converged = solve_lower(oracle, oracle.origin, passes)
        if move and convex and not converged:  # A second budget shows whether the first was enough.
            kept, (found, converged) = found, solve_lower(oracle, found.point, passes)
        before, after = oracle.read(kept.value, found.value)
        if not (move and converged) and before - after > _SMALL * abs(before):
            self.shortfall = f"Newton's steps lowered the lower loss from {before:.4g} to {after:.4g}"
        self.checked = True
        return found.point.y if move and (convex or converged) else oracle.y
