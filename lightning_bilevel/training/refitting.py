"""Training y afresh under a learned x, which is the only honest score of that x."""

import logging
import warnings
from typing import Any, TypeVar

from lightning.pytorch import LightningModule, Trainer

from lightning_bilevel.derivatives import randomness
from lightning_bilevel.derivatives.torch_compat.internals import uncompiled
from lightning_bilevel.errors import SetupError, check_count, quoted
from lightning_bilevel.solvers import LowerOnly
from lightning_bilevel.solvers.lower_half import lower_half
from lightning_bilevel.training.callback_lists import callback_list
from lightning_bilevel.training.finishing import Finishing
from lightning_bilevel.training.history import History, device_config_of
from lightning_bilevel.training.side_runs import (
    SILENT,
    Unreported,
    check_module,
    fresh_options,
    preserving_data,
    quiet_trainer,
    untrained_copy,
)

log = logging.getLogger(__name__)

Module = TypeVar("Module", bound=LightningModule)


def refit(
    module: Module,
    data: Any = None,
    *,
    max_steps: int | None = None,
    solver: LowerOnly | None = None,
    **trainer_options: Any,
) -> Module:
    """A copy of `module` with the same x, whose y was trained from its start on the lower loss alone.

    The y that was trained beside x has seen the upper data, so its score flatters x. Score the copy instead.
    Its y starts where the module's did before its first fit or, if it came from a checkpoint, where its
    constructor put it. `module` itself does not change, and nor does any random generator.

    It warns if y is shown to be far from a minimum, and says so where it cannot tell.

    Args:
        module: A module that was fitted or loaded.
        data: What `Trainer.fit` took: a DataModule, loaders, or None. The lower loader alone will do.
        max_steps: None means as many as the module's own fit took, or 1,000 if it has had none. Without an optimiser
            of your own, Newton's steps then take y the rest of the way, if g is convex or they arrive at a minimum.
        solver: None means `LowerOnly`, with the lower optimiser of the module's solver if that has one.
        trainer_options: For the Trainer, which by default writes nothing, and has the device, the precision and the
            sharding of the module's own fit.
    """
    finishing = Finishing(move=max_steps is None)
    trainer_options["callbacks"] = [finishing, *callback_list(trainer_options.get("callbacks", Unreported()))]
    twin = train_afresh(module, data, max_steps, solver, trainer_options)
    if finishing.shortfall:
        warnings.warn(
            f"The refit has not converged, so its score may wrong x: {finishing.shortfall}. Raise `max_steps`."
            + ("" if max_steps is None else " Or leave it out, to have them finish it."),
            stacklevel=2,
        )
    elif not finishing.checked:
        log.info("The refit is a training of %d steps, which need not have reached a minimum.", History.of(twin).steps)
    return twin


def refit_steps(module: Any, max_steps: int | None) -> int:
    return History.of(module).steps or 1000 if max_steps is None else check_count("max_steps", max_steps)


def train_afresh(
    module: Module, data: Any, max_steps: int | None, solver: LowerOnly | None, trainer_options: dict[str, Any]
) -> Module:
    """`refit` without its end: the steps of the training alone."""
    if solver is not None and not isinstance(solver, LowerOnly):
        raise SetupError(f"`solver` got {quoted(solver)}, which would move x. Pass a `LowerOnly`, or None.")
    module = uncompiled(module)
    check_module(module)
    twin: Any = untrained_copy(module)
    twin.solver = solver or lower_half(twin.solver)
    device, steps = module.device, refit_steps(module, max_steps)
    options: dict[str, Any] = {
        "devices": 1,
        **device_config_of(module).trainer_options(trainer_options),
        **SILENT,
        **History.of(module).schedule_options(steps),
        **trainer_options,
    }
    options["callbacks"] = callback_list(options.get("callbacks", Unreported()))
    with quiet_trainer(), preserving_data(data), randomness.preserved(randomness.all_sources(device)):
        Trainer(max_steps=steps, **fresh_options(options)).fit(twin, data)
    refitted: Module = twin.to(device)
    return refitted
