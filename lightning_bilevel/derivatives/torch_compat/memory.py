"""Running out of memory, which torch reports as a `RuntimeError` like any other."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch

from lightning_bilevel.errors import BilevelError


class OutOfMemory(BilevelError, torch.OutOfMemoryError):
    """It keeps torch's type and words, by which Lightning's batch size finder knows it."""


def is_out_of_memory(error: BaseException) -> bool:
    """The allocators of the CPU and of MPS have no type for it."""
    words = ("out of memory", "can't allocate memory", "not enough memory")
    return isinstance(error, torch.OutOfMemoryError) or any(word in str(error) for word in words)


@contextmanager
def explained_memory() -> Iterator[None]:
    try:
        yield
    except RuntimeError as error:
        if isinstance(error, BilevelError) or not is_out_of_memory(error):
            raise
        raise OutOfMemory(
            "A loss or its derivatives ran out of memory. Pass `micro_batches` to the module, which splits each batch "
            "and leaves the step as it is, or lower the batch size. A solver's hessian_product='finite_difference' "
            f"also needs less than double backward. The cause: {error}"
        ) from error
