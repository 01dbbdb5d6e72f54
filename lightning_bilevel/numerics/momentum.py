"""Nesterov's momentum."""

from dataclasses import dataclass

from torch import Tensor


@dataclass
class Nesterov:
    """The weight builds up as k/(k + 3). Restarting whenever the velocity leads uphill finds the right amount for
    any conditioning (O'Donoghue and Candès, 2015)."""

    velocity: Tensor | None = None
    age: int = 0

    def uphill(self, gradient: Tensor) -> Tensor:
        """Positive if the velocity points up the gradient."""
        return gradient.new_zeros(()) if self.velocity is None else gradient @ self.velocity

    def restart(self) -> None:
        self.velocity, self.age = None, 0

    def move(self, gradient: Tensor, rate: float, most: float) -> Tensor:
        """The displacement for this step, with a weight of at most `most`. It and the velocity are fresh tensors."""
        return self.accelerate(gradient * -rate, most)

    def accelerate(self, push: Tensor, most: float) -> Tensor:
        """`move`, given the plain gradient step. That becomes the displacement, in place."""
        weight = min(self.age / (self.age + 3), most)
        self.velocity = push.clone() if self.velocity is None else push.add(self.velocity, alpha=weight)
        self.age += 1
        return push.add_(self.velocity, alpha=weight)
