"""Adam for y under noise, at the rate that wins a race."""

import math
from contextlib import suppress
from dataclasses import dataclass, field, replace
from statistics import fmean

from torch import Tensor

from lightning_bilevel.derivatives import OUTSIDE_DOMAIN, LowerGradient, Oracle, Pair
from lightning_bilevel.numerics.adam import Adam
from lightning_bilevel.numerics.statistics import Mean

_FIRST_RATE, _SPACING = 5e-4, 10.0
"""Of the middle candidate, and the factor between two candidates."""
_BETAS = (0.9, 0.99)
_LAP, _SHORTEST_LAP, _LONGEST_LAP = 0.025, 3, 100
"""A lap is this fraction of the run, within these numbers of steps."""
_WARM_UP, _EARLIEST, _LATEST = 2, 5, 10
"""In laps: how long a rate takes to build up, and when the race may and must end."""
_LEAD = 0.1
"""A clear lead is this fraction of g's size, or of its fall if that is less, plus two standard errors."""
_HALF_LIFE = 500
"""The rate falls linearly to zero, or in a run of unknown length as (1 + step / 500)^-½."""


@dataclass
class Candidate:
    adam: Adam = field(default_factory=Adam)
    y: Tensor | None = None
    """None for the module's own, and for a candidate that has left the domain of g."""
    losses: list[float] = field(default_factory=list)
    """g on each batch, before the candidate trained on it."""
    lag: float = 0.0
    """How far a new candidate's rate is still below its place, as a power of the spacing."""

    def step(self, oracle: Oracle, lower: LowerGradient, gradient: Tensor, rate: float) -> None:
        direction = self.adam.direction(gradient, oracle.read(lower.feasibility)[0], _BETAS)
        y = direction.mul_(-rate / _SPACING**self.lag).add_(lower.point.y)
        self.y = y if lower.smooth is None else oracle.geometry.settle(lower, y, lower.smooth.step)

    def leads(self, other: "Candidate", lap: int, handicap: float = 0.0) -> bool:
        if self.y is None or other.y is None:
            return self.y is not None
        lead, loss = Mean(), fmean(self.losses[-lap:])
        for own, others in zip(self.losses[-lap:], other.losses[-lap:], strict=True):
            lead.add(others - own)
        return lead.exceeds(Mean(), handicap + _LEAD * min(abs(self.losses[0] - loss), abs(loss)))


@dataclass
class Race:
    """Three copies of y train on the same batches, at rates ten times apart. The module has the middle one.

    An outer candidate that clearly leads a lap becomes the middle one. In the end that goes on alone, at the vertex of
    the parabola through the three mean losses at these rates. Candidates are never reset to one point, since over a few
    steps from there the lower rate nearly always wins (Wu, Ren, Liao and Grosse, 2018).
    """

    slow: Candidate = field(default_factory=Candidate)
    middle: Candidate = field(default_factory=Candidate)
    fast: Candidate = field(default_factory=Candidate)
    rate: float = _FIRST_RATE
    lap: int = 0
    steps: int = 0
    shifted_at: int = 0
    """The step at which the rates last changed."""
    first_size: float = 0.0
    """‖y‖² at the start."""
    is_over: bool = False

    def step(self, oracle: Oracle, lower: LowerGradient, gradient: Tensor, trust: float) -> tuple[Tensor, float]:
        """The next y, and the rate. To save memory the moments change in place, so call it after the last `read`."""
        if not self.steps:
            self.lap = min(max(int(_LAP * oracle.run_length), _SHORTEST_LAP), _LONGEST_LAP)
            self.slow.y = self.fast.y = oracle.y.view(-1)  # A view, so that their passes log nothing.
        self.steps += 1
        rate = trust * self.rate * min(self.steps / (_WARM_UP * self.lap), _annealing(oracle))
        if self.is_over:
            self.middle.step(oracle, lower, gradient, rate)
        else:
            self._run(oracle, lower, gradient, rate)
        y, self.middle.y = self.middle.y, None
        assert y is not None
        return y, rate

    def _run(self, oracle: Oracle, lower: LowerGradient, gradient: Tensor, rate: float) -> None:
        """A weight decay can make up most of g, and the candidate that wipes out a pretrained y would then win. So what
        shrinking y gains is added back, at the decay that ⟨v, y⟩ / ‖y‖² shows."""
        along, size = oracle.read(lower.y @ oracle.y, oracle.y @ oracle.y)
        self.first_size = size if self.steps == 1 else self.first_size

        def score(candidate: Candidate, at: LowerGradient) -> None:
            loss, own = oracle.read(at.value, at.point.y @ at.point.y)
            candidate.losses = [
                *candidate.losses,
                loss + max(along, 0) / (size or 1) * max(self.first_size - own, 0) / 2,
            ]
            candidate.lag = max(candidate.lag - 1 / (_WARM_UP * self.lap), 0.0)

        for candidate, factor in ((self.slow, 1 / _SPACING), (self.fast, _SPACING)):
            y, candidate.y = candidate.y, None
            with suppress(*OUTSIDE_DOMAIN):
                if y is not None:
                    score(candidate, there := oracle.lower(Pair(oracle.x, y)))
                    candidate.step(oracle, there, there.y, factor * rate)
        self.middle.step(oracle, lower, gradient, rate)
        score(self.middle, lower)
        if not self.steps % self.lap:
            self._end_lap(oracle)

    def _end_lap(self, oracle: Oracle) -> None:
        slow, middle, fast, lap = self.slow, self.middle, self.fast, self.lap
        is_decided = self.steps >= _EARLIEST * lap and middle.leads(fast, lap)
        self.is_over = is_decided or self.steps + lap > _LATEST * min(lap + 1, _LAP * oracle.run_length)
        fall = fmean(middle.losses[-2 * lap :][:lap]) - fmean(middle.losses[-lap:])
        if fast.leads(middle, lap, max(fall, 0.0)):  # To be a lap ahead is not worth the risk of ten times the rate.
            self.slow, self.middle, self.fast = middle, fast, replace(fast, adam=fast.adam.copy(), lag=1.0)
            self.rate, self.shifted_at = self.rate * _SPACING, self.steps
        elif slow.leads(middle, lap):
            self.slow, self.middle, self.fast = replace(slow, adam=slow.adam.copy()), slow, middle
            self.rate, self.shifted_at = self.rate / _SPACING, self.steps
        elif self.is_over:
            means = [math.inf if r.y is None else fmean(r.losses[self.shifted_at :]) for r in (slow, middle, fast)]
            left, right = (min(max(mean - means[1], 0.0), 1e30) for mean in means[::2])
            vertex = 0.5 * (left - right) / (left + right or 1.0)
            self.rate *= _SPACING ** (min(vertex, 0.0) if is_decided else vertex)
        if self.is_over:
            self.rate /= _SPACING**self.middle.lag
            self.slow, self.fast, self.middle = Candidate(), Candidate(), Candidate(self.middle.adam, self.middle.y)


def _annealing(oracle: Oracle) -> float:
    if oracle.run_length == oracle.horizon:
        return 1 - oracle.fraction_done
    return float((1 + oracle.clock / _HALF_LIFE) ** -0.5)
