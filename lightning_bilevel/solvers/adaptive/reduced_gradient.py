"""The reduced gradient method, with a search for a lower point where it ends."""

from collections import deque
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from itertools import islice

from lightning_bilevel.derivatives import OUTSIDE_DOMAIN, Oracle, OutOfBudget, Pair
from lightning_bilevel.implicit.escapes import UpperEscapes
from lightning_bilevel.implicit.reduced import ReducedDescent
from lightning_bilevel.implicit.response import Response, compass, respond
from lightning_bilevel.numerics.rounding import root_epsilon

_PATIENCE = 10
"""A descent has ended when this many steps lower f by less than √ε |f|."""
_SHORTENING = 10
"""The factor by which a line search that has used up its step's budget starts shorter at the next."""
_DISTANCES = (0.01, 0.03, 0.1, 0.3, 1.0, 3.0)
"""The steps of the compass search, as fractions of an entry's size."""


@dataclass
class ReducedGradient(ReducedDescent):
    """Under a sparse penalty f has many shallow local minima. So a compass search follows each descent."""

    losses: list[float] = field(default_factory=list)
    """f after the latest steps of this descent."""
    polled: int = 0
    """How many of the compass's points earlier steps have tried in vain, before their budget ran out."""
    done: bool = False

    def step(self, oracle: Oracle, here: Pair, loss: float, selects: bool) -> Response | None:
        """A point with a lower f, or None if this step has found none."""
        enough = root_epsilon(here.x) * abs(loss)
        if not self.polled:
            self.losses = [*self.losses[-_PATIENCE:], loss]
            if len(self.losses) <= _PATIENCE or self.losses[0] - loss > enough:
                if found := self.line_search(oracle, here, loss, partial(respond, oracle), selects):
                    return found
                if oracle.budget.refused:  # Shorter trials are cheaper.
                    self.bfgs.stride /= _SHORTENING
                    return None
        found = self._compass_search(oracle, here, loss - enough)
        if found or not oracle.budget.refused:
            self.gradient, self.losses, self.polled, self.done = None, [], 0, found is None
        return found

    def _compass_search(self, oracle: Oracle, here: Pair, bar: float) -> Response | None:
        best, first = None, self.polled
        for index, x in islice(enumerate(compass(oracle, here.x, _DISTANCES)), first, None):
            with suppress(*OUTSIDE_DOMAIN):
                if (found := respond(oracle, Pair(x, here.y), below=bar)).loss < bar:
                    best, bar = found, found.loss
            if oracle.budget.refused:
                self.polled = max(index, first + 1)
                break
        return best


def escape(oracle: Oracle, here: Pair, loss: float, selects: bool) -> Response | None:
    """A clearly lower point, if `here` is a saddle, a maximum or a plateau of f."""
    bar, start = loss - root_epsilon(here.x) * abs(loss), Response(oracle.lower(here), loss)
    escapes = UpperEscapes(oracle, start, lambda at, _: respond(oracle, at, below=bar), selects=selects)
    with suppress(OutOfBudget):
        return next((end for descent in escapes for end in deque(descent, maxlen=1) if end.loss < bar), None)
    return None
