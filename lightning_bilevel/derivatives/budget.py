"""The count of gradient evaluations, and a limit on it."""

import math
from collections.abc import Iterator
from contextlib import contextmanager


class OutOfBudget(ArithmeticError):
    """An evaluation was refused. A search rules that trial out, as it does one outside a loss's domain."""


class Budget:
    """One gradient of either loss on one batch counts as an evaluation, and so does one Hessian-vector product.

    Attributes:
        refused: Whether the limit has turned one down, so that a search which found nothing proves nothing.
    """

    def __init__(self) -> None:
        self.spent, self.refused, self._limit = 0, False, math.inf

    def spend(self, evaluations: int) -> None:
        if self.spent + evaluations > self._limit:
            self.refused = True
            raise OutOfBudget
        self.spent += evaluations

    @contextmanager
    def limited(self, total: float) -> Iterator[None]:
        """In here, `spent` stays within `total`."""
        try:
            self._limit, self.refused = total, False
            yield
        finally:
            self._limit = math.inf
