"""When FRG hands over to TMG."""

import math
from dataclasses import dataclass

from torch import Tensor
from torch.linalg import vector_norm

from lightning_bilevel.derivatives import Oracle


@dataclass
class Gate:
    """Measures feasibility without the minibatch noise, and FRG's progress over lengthening windows."""

    mean_v: Tensor | None = None
    """A running mean of v. Noise cancels in it, where it never would in a mean of ‖v‖."""
    square_slope: float = 0.0
    """The running mean of ‖v‖²."""
    opens_at: int = 20
    window_end: int = 50
    window_steps: int = 0
    window_slope: float = 0.0
    earlier_slope: float = math.inf
    first_x: Tensor | None = None
    window_x: Tensor | None = None
    settled: bool = False
    """Whether x has all but stopped."""
    stuck: bool = False
    """Whether ‖v‖ has stopped falling."""

    def feasibility(self, v: Tensor, steps: int, noisy: bool) -> Tensor:
        if noisy:
            self.mean_v = v if self.mean_v is None else self.mean_v.lerp(v, _freshness(steps))
        norm: Tensor = vector_norm(self.mean_v if noisy else v)
        return norm

    def noise(self, slope: float, steps: int) -> float:
        """How large the running mean of v would be if v were nothing but noise."""
        if self.mean_v is None:
            return 0.0
        self.square_slope += (slope * slope - self.square_slope) * _freshness(steps)
        return math.sqrt(self.square_slope * _freshness(steps) / 2)

    def watch(self, oracle: Oracle, slope: float, steps: int) -> None:
        if self.first_x is None or self.window_x is None:
            self.first_x = self.window_x = oracle.x
        self.window_steps += 1
        self.window_slope += (slope - self.window_slope) / self.window_steps
        if steps >= self.window_end:
            recent, whole = oracle.read(*(vector_norm(oracle.x - x) for x in (self.window_x, self.first_x)))
            self.settled = recent <= 1e-3 * whole
            self.stuck = self.window_slope > 0.9 * self.earlier_slope
            self.earlier_slope, self.window_steps, self.window_x = self.window_slope, 0, oracle.x
            self.window_end = steps + 50 + steps // 10

    def close(self, steps: int, returns: int) -> None:
        """After each return from TMG, give FRG twice as long as before."""
        self.opens_at = self.window_end = steps + 25 * 2 ** min(returns, 20)
        self.earlier_slope, self.window_steps, self.settled, self.stuck = math.inf, 0, False, False


def _freshness(steps: int) -> float:
    return 1 / (10 + steps / 5)
