"""The reduced gradient method, with a search for a lower point where it ends."""

from collections import deque
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial

from lightning_bilevel.derivatives import OUTSIDE_DOMAIN, Oracle, Pair
from lightning_bilevel.implicit.escapes import UpperEscapes
from lightning_bilevel.implicit.reduced import ReducedDescent
from lightning_bilevel.implicit.response import Response, compass, respond
from lightning_bilevel.numerics.rounding import root_epsilon

_PATIENCE = 10
"""A descent has ended when this many steps lower f by less than √ε |f|."""
_DISTANCES = (0.01, 0.03, 0.1, 0.3, 1.0, 3.0)
"""The steps of the compass search, as fractions of an entry's size."""


@dataclass
class ReducedGradient(ReducedDescent):
    """Under a sparse penalty f has many shallow local minima. So a compass search follows each descent."""

    losses: list[float] = field(default_factory=list)
    """f after the latest steps of this descent."""
    done: bool = False

    def step(self, oracle: Oracle, here: Pair, loss: float) -> Response | None:
        """A point with a lower f, or None once it is `done`."""
        self.losses = [*self.losses[-_PATIENCE:], loss]
        enough = root_epsilon(here.x) * abs(loss)
        descending = len(self.losses) <= _PATIENCE or self.losses[0] - loss > enough
        if descending and (found := self.line_search(oracle, here, loss, partial(respond, oracle))):
            return found
        found = _compass_search(oracle, here, loss - enough)
        self.gradient, self.losses, self.done = None, [], found is None
        return found


def escape(oracle: Oracle, here: Pair, loss: float) -> Response | None:
    """A clearly lower point, if `here` is a saddle, a maximum or a plateau of f."""
    escapes = UpperEscapes(oracle, Response(oracle.lower(here), loss), partial(respond, oracle))
    bar = loss - root_epsilon(here.x) * abs(loss)
    for end in (end for descent in escapes for end in deque(descent, maxlen=1) if end.loss < bar):
        with suppress(*OUTSIDE_DOMAIN):
            if (found := respond(oracle, end.lower.point)).loss < bar:
                return found
    return None


def _compass_search(oracle: Oracle, here: Pair, bar: float) -> Response | None:
    best = None
    for x in compass(oracle, here.x, _DISTANCES):
        with suppress(*OUTSIDE_DOMAIN):
            if (found := respond(oracle, Pair(x, here.y), below=bar)).loss < bar:
                best, bar = found, found.loss
    return best
