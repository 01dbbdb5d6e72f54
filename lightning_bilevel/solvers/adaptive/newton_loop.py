"""The rule for a large, convex g without noise: truncated Newton on y, conjugate gradients on λ, Rprop on x."""

from dataclasses import dataclass, field

from lightning_bilevel.derivatives import Oracle, Pair
from lightning_bilevel.implicit import hypergradient, solve_lower
from lightning_bilevel.numerics.conjugate_gradients import conjugate_gradients
from lightning_bilevel.numerics.rprop import Rprop
from lightning_bilevel.numerics.statistics import Mean
from lightning_bilevel.solvers.adaptive.coordinates import Coordinates
from lightning_bilevel.solvers.adaptive.loop import Loop
from lightning_bilevel.solvers.adaptive.single_loop import SingleLoop
from lightning_bilevel.solvers.adaptive.watchdog import Watchdog

_PASSES, _ITERATIONS = 13, 6
"""A round's budgets for y and for λ. So few iterations regularise λ as damping would."""
_TOLERANCE = 1e-4
"""For y as a fraction of the largest ‖v‖, and for λ as a relative residual."""
_SLOWING, _LONGEST_WAIT = 3, 10
"""Round k is followed by k/3 plain steps of y, and at most 10, so a long run costs about three passes a step."""
_SETTLED = 0.1
"""x has settled once Rprop's median step is under this many units."""


@dataclass
class NewtonLoop(Loop):
    """Approximate implicit differentiation, with an inner accuracy that grows (Pedregosa, 2016)."""

    rprop: Rprop = field(default_factory=Rprop)
    adam: SingleLoop = field(default_factory=SingleLoop)
    noisy: bool = False
    """Whether f has noise. Every step is then a round, which ends in a step of Adam."""
    rounds: int = 0
    next_round: int = 0

    @property
    def settled(self) -> bool:
        return self.rprop.lengths is not None and bool(self.rprop.lengths.median() < _SETTLED)

    def solve(self, oracle: Oracle, watchdog: Watchdog, coordinates: Coordinates, first_norm: float) -> Pair | None:
        """The last steps of a run are y's alone, so that it ends trained for its x."""
        if oracle.clock < self.next_round or oracle.run_length - oracle.clock <= min(self.rounds, _LONGEST_WAIT):
            return None
        self.rounds += 1
        self.next_round = oracle.clock + (0 if self.noisy else min(self.rounds // _SLOWING, _LONGEST_WAIT))
        lower = solve_lower(oracle, oracle.origin, _PASSES, _TOLERANCE * first_norm).lower
        d = oracle.upper(lower.point)
        f, g = oracle.read(d.value, lower.value)
        level = watchdog.observe(oracle, f, g) if self.noisy else Mean(1, f)
        if level and watchdog.rejects(oracle, level, coordinates.scale):
            self.reject(oracle)
            return watchdog.go_back(oracle)
        if level:
            watchdog.keep(oracle, level, coordinates.scale, lower.point)
        found = hypergradient(oracle, lower, d, _ITERATIONS, _TOLERANCE, solve=conjugate_gradients)
        gradient = coordinates.gradient(oracle, lower.point, found.x, first_norm, watchdog)
        if coordinates.x_per_sample:
            coordinates.held_out.update(oracle, lower.point, d)
        step = self.adam.descend(oracle, gradient) if self.noisy else self.rprop.step(gradient, 1.0)
        return Pair(coordinates.move(oracle, step), lower.point.y)

    def reject(self, oracle: Oracle) -> None:
        self.rprop.reject()
        self.adam.reject(oracle)
