"""Chooses between double backward and a finite difference for the Hessian-vector products."""

import logging
import math
import warnings
from dataclasses import replace

import torch
from torch import Tensor

from lightning_bilevel.derivatives.blocks import Pair
from lightning_bilevel.derivatives.finite import FiniteChecks
from lightning_bilevel.derivatives.gradients import Differentiator
from lightning_bilevel.derivatives.problem import ProductChoice
from lightning_bilevel.derivatives.products import difference, double_backward
from lightning_bilevel.derivatives.torch_compat.memory import is_out_of_memory
from lightning_bilevel.errors import SetupError
from lightning_bilevel.numerics.power import unit

log = logging.getLogger(__name__)

# Near the square root of each type's rounding error, which balances it against the truncation error.
_SHIFT = {torch.float32: 1e-4, torch.float64: 1e-7}
_ACCURATE = {torch.float32: 1e-2, torch.float64: 1e-4}


def choose_product(engine: Differentiator, clock: int) -> ProductChoice:
    """Decide for the coming steps, and say so whenever the method changes."""
    previous = engine.problem.choice
    checks, engine.checks = engine.checks, FiniteChecks()
    engine.passes.comparing = True
    try:
        choice = _choose(engine, clock)
    finally:
        engine.passes.comparing = False
        engine.checks = checks  # A trial that went wrong is a finding here, not a failure.
    if (previous is None or previous.method != choice.method) and engine.problem.ranks.rank == 0:
        log.info("Hessian products: %s (%s).", choice.method.replace("_", " "), choice.reason)
        if not (choice.has_exact or engine.problem.accepts_differences):
            warnings.warn(
                f"Hessian products are finite differences, with no exact product to check them against ({choice.reason}"
                "). They can be far off where the lower loss has kinks, such as ReLU, or runs in half precision. Pass "
                "hessian_product='finite_difference' to the solver to accept that.",
                stacklevel=2,
            )
    return choice


def _choose(engine: Differentiator, clock: int) -> ProductChoice:
    problem = engine.problem
    dtype = min((p.dtype for p in problem.x.parameters + problem.y.parameters), key=lambda d: d.itemsize)
    shift = _SHIFT[dtype]
    if problem.hessian_product == "finite_difference":
        return ProductChoice("finite_difference", "as asked", shift)

    def take_exact(reason: str) -> ProductChoice:
        return ProductChoice("exact", reason, shift, has_exact=True)

    def without_exact(cause: str) -> ProductChoice:
        if problem.hessian_product == "exact":
            raise SetupError(
                f"`hessian_product='exact'` needs the double backward of `lower_loss`, which failed: {cause}. "
                "Pass hessian_product='auto' or 'finite_difference'."
            )
        # A longer difference spreads the jump at a kink instead of spiking on it.
        longer = 100 if traits & {"kinks", "compiled"} else 1
        return ProductChoice("finite_difference", f"no double backward: {cause}", longer * shift)

    traits = problem.surveys["lower"].traits
    if problem.sharded_layers or "synchronised" in traits:
        return without_exact(f"{'a sharded layer' if problem.sharded_layers else 'SyncBatchNorm'} has none")
    point = Pair(*(part.view(-1) for part in engine.passes.origin))  # Not the origin itself, so no pass here logs.
    mixed = bool(engine.passes.precision.autocast)
    try:
        lower = engine.lower(point, wrt_x=False, products=True, exact=True)
        # Solvers multiply by vectors like v, and the shorter random part covers a v that is zero or special.
        w = unit(lower.y).add_(unit(problem.y.normal(clock, "check")), alpha=0.5)
        exact = double_backward(engine, lower, None, w)
    except RuntimeError as error:
        if is_out_of_memory(error):
            raise
        return without_exact(str(error).partition("\n")[0])

    if problem.hessian_product == "exact":
        return take_exact("as asked")
    if mixed:
        return take_exact("a finite difference would give up mixed precision")
    if "kinks" in traits:
        return take_exact("the lower loss has kinks, which a finite difference would straddle")

    base = engine.lower(point, wrt_x=False, products=True, exact=False)
    near = difference(engine, base, None, w, shift)
    error_seen = _disagreement(near, exact)
    # Accuracy can change as the parameters move, so the check returns at ever longer intervals.
    checked = ProductChoice("finite_difference", "", shift, has_exact=True, next_check=8 * clock + 8)
    if error_seen <= _ACCURATE[dtype]:
        return replace(checked, reason=f"within {error_seen:.0e} of double backward")
    if not _finite(exact):
        return replace(checked, reason="double backward is not finite here", has_exact=False)
    if "custom" in traits:
        nearer = difference(engine, base, None, w, shift / 2)
        if _disagreement(near, nearer) < 0.1 * min(error_seen, 0.1):
            return replace(checked, reason="a custom function has a wrong double backward", has_exact=False)
    return take_exact(f"a finite difference was off by {error_seen:.0e}")


def _finite(product: list[Tensor]) -> bool:
    return math.isfinite(sum(part.sum() for part in product))


def _disagreement(first: list[Tensor], second: list[Tensor]) -> float:
    """The larger of the relative differences in x and in y, whose scales are unrelated."""
    if not (_finite(first) and _finite(second)):
        return math.inf
    ratios = [(a - b).norm() / torch.maximum(a.norm(), b.norm()) for a, b in zip(first, second, strict=True)]
    return float(torch.stack(ratios).nan_to_num().max())
