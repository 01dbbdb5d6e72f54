"""Nesterov's momentum, for y and for the multiplier."""

from dataclasses import dataclass

from torch import Tensor

NOISY_MOMENTUM = 0.9


@dataclass
class Momentum:
    """Under noise the momentum is fixed. Without, it builds up and restarts whenever it leads uphill,
    which finds the right amount for any conditioning (O'Donoghue and Candès, 2015)."""

    velocity: Tensor | None = None
    age: int = 0

    def uphill(self, gradient: Tensor) -> Tensor:
        """Positive if the velocity points up the gradient."""
        return gradient.new_zeros(()) if self.velocity is None else gradient @ self.velocity

    def restart(self) -> None:
        self.velocity, self.age = None, 0

    def move(self, gradient: Tensor, rate: float, noisy: bool) -> Tensor:
        """The displacement for this step. It and the new velocity are fresh tensors."""
        weight = min(self.age / (self.age + 3), NOISY_MOMENTUM if noisy else 0.995)
        push = gradient * -rate
        self.velocity = push.clone() if self.velocity is None else push.add(self.velocity, alpha=weight)
        self.age += 1
        return push.add_(self.velocity, alpha=weight)
