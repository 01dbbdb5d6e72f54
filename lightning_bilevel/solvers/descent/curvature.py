"""‖H‖ along a run, which sets the rate of Nesterov's steps for y and for λ."""

from dataclasses import dataclass

from torch import Tensor

from lightning_bilevel.derivatives import LowerGradient, Oracle
from lightning_bilevel.numerics.power import PowerIteration, unit

_FIRST_ROUNDS, _EVERY = 3, 20
"""The power iteration takes 3 rounds at the start, and later one at least every 20 steps."""
_FIRST_STIRRING, _STIRRING = 0.8, 0.05
"""The weight of v in the iteration's vector. It brings in a direction that has only now become stiff."""
_REGIMES = {False: (0.5, 0.01, 1.0), True: (0.2, 0.5, 0.7)}
"""The `weight`, `inertia` and `least` of a round, by whether there is noise."""


@dataclass
class Curvature(PowerIteration):
    count: int = 0
    wait: int = 0
    """The steps until the next measurement, for which `lower` must be prepared for products."""

    def follow(self, oracle: Oracle, lower: LowerGradient, noisy: bool) -> None:
        """Call at each step."""

        def times(w: Tensor) -> Tensor:
            image = oracle.product(lower, w).y
            oracle.read()
            return image

        if not self.wait:
            (weight, inertia, least), rounds = _REGIMES[noisy], 1
            if self.vector is None or (lower.smooth and not oracle.geometry.free(lower, self.vector).any()):
                # Parts of unequal length cannot cancel.
                self.vector = unit(oracle.normal(oracle.y, "probe")) + _FIRST_STIRRING * unit(lower.y)
                rounds = _FIRST_ROUNDS
            for _ in range(rounds):
                self.update(times, 1.0 if self.count < _FIRST_ROUNDS else weight, inertia, least)
            if not noisy:
                self.vector = self.vector + _STIRRING * unit(lower.y)
            self.wait = min(max(1, self.count - 1), _EVERY)
        self.count, self.wait = self.count + 1, self.wait - 1
