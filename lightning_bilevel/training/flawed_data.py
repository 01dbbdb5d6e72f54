"""Tells a batch that is not finite from a step that went too far."""

import warnings
from collections.abc import Callable

from lightning_utilities.core.apply_func import apply_to_collection
from torch import Tensor

from lightning_bilevel.derivatives.batches import Part, find_non_finite
from lightning_bilevel.derivatives.blocks import Level
from lightning_bilevel.derivatives.distributed.ranks import Ranks
from lightning_bilevel.errors import SetupError

Parts = dict[Level, list[Part]]

_MOST = 2
"""So many flawed batches are skipped. A flawed row comes back in every epoch."""


class FlawedBatches:
    def __init__(self) -> None:
        self.count = 0

    def is_flawed(self, parts: Parts, step: int, ranks: Ranks, fails_on: Callable[[Parts], bool]) -> bool:
        """Call after a value was not finite. It warns if the data are at fault, and raises if that keeps happening.

        A loss may mask a NaN on purpose. So the losses must fail on these data, and not once they are made finite.
        """
        found = (find_non_finite(p.batch, f"the {level} batch of step {step}") for level in parts for p in parts[level])
        own = next(filter(None, found), None)
        where = next(filter(None, ranks.gather(lambda: own)), None)
        if where is None or not fails_on(parts) or fails_on({level: _finite(parts[level]) for level in parts}):
            return False
        self.count += 1
        if self.count > _MOST:
            raise SetupError(
                f"The data are not finite, in {self.count} batches so far. {where} Drop or fill such rows."
            )
        if ranks.rank == 0:
            warnings.warn(f"The data are not finite, so a step is skipped. {where}", stacklevel=2)
        return True


def _finite(parts: list[Part]) -> list[Part]:
    def filled(tensor: Tensor) -> Tensor:
        return tensor.nan_to_num(0.5, 0.5, 0.5)

    return [Part(apply_to_collection(part.batch, Tensor, filled, allow_frozen=True), part.weight) for part in parts]
