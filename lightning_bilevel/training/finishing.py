"""Newton steps at the end of a refit."""

from contextlib import suppress

from lightning.pytorch import Callback, LightningModule, Trainer

from lightning_bilevel.derivatives import NonFinite, Oracle
from lightning_bilevel.implicit import solve_lower
from lightning_bilevel.training.optimizer import run_of

_PASSES = 300


class Finishing(Callback):
    """Takes the y of a `LowerOnly` run without noise to its minimum, if that is within reach.

    Learned penalties can lie many orders of magnitude apart. Gradient steps then hardly move the weakly held
    entries of y, and a good x would get a bad score.
    """

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        run = run_of(trainer)
        if run.state.noise.in_lower or run.state.optimizer is not None or not run.parts:
            return
        oracle = Oracle(run.problem, run.parts, clock=trainer.global_step, precision=run.precision)
        with suppress(NonFinite):
            with oracle.session(observe=False):
                lower, converged = solve_lower(oracle, oracle.origin, min(trainer.global_step, _PASSES))
            if converged:
                run.problem.y.write(lower.point.y)
