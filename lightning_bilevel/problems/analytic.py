"""Small problems without data, each with its known answer."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from lightning_bilevel.data.paired import NoData
from lightning_bilevel.errors import check_count, check_number
from lightning_bilevel.module import BilevelLightningModule


class AnalyticProblem(BilevelLightningModule):
    """A problem in a scalar `x` and a vector `y` whose solution is known.

    Validation and testing log the upper loss, its gap to `optimal_value`, and the distance to `solution()`.
    """

    optimal_value: float

    def __init__(self, x: Tensor, y: Tensor, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.x = nn.Parameter(x)
        self.y = nn.Parameter(y)

    def solution(self) -> tuple[Tensor, Tensor]:
        """The optimal x and y."""
        raise NotImplementedError

    def upper_parameters(self) -> list[Tensor]:
        return [self.x]

    @property
    def _is_analytic(self) -> bool:
        """It turns `select_minimum` on. A subclass's own f may be a validation loss."""
        return self.upper_loss.__module__ == __name__

    def val_dataloader(self) -> NoData:
        return NoData(1)

    def test_dataloader(self) -> NoData:
        return NoData(1)

    def validation_step(self, batch: Any, batch_idx: int) -> None:
        self._log_errors("val")

    def test_step(self, batch: Any, batch_idx: int) -> None:
        self._log_errors("test")

    def _log_errors(self, stage: str) -> None:
        x, y = self.solution()
        value = self.upper_loss(None)
        distance = torch.hypot(self.x - x, (self.y - y).norm())
        figures = {"upper_loss": value, "gap": value - self.optimal_value, "distance": distance}
        self.log_dict({f"{stage}/{name}": figure for name, figure in figures.items()}, batch_size=1)


class SineProblem(AnalyticProblem):
    """The paper's test: f = min(|x|, 1) + mean((yᵢ - c)²) and g = Σ sin(x + yᵢ - c).

    The optimum is x = -π/2 and yᵢ = c, with f = 1. A yᵢ that ends in another basin of the sine makes a local
    optimum, higher by about 4π²/n. The default solver lets f choose the basin.

    Args:
        n: The length of y.
        c: The target of each yᵢ.
        seed: Decides the normal random start. None draws it from torch's global generator.
    """

    optimal_value = 1.0

    def __init__(self, n: int = 10, c: float = 2.0, seed: int | None = None, **kwargs: Any) -> None:
        start = torch.randn(1 + check_count("n", n), generator=_generator(seed))
        super().__init__(x=start[0].clone(), y=start[1:].clone(), **kwargs)
        self.c = check_number("c", c)
        self.save_hyperparameters()

    def upper_loss(self, batch: None) -> Tensor:
        return self.x.abs().clamp(max=1) + (self.y - self.c).square().mean()

    def lower_loss(self, batch: None) -> Tensor:
        return torch.sin(self.x + self.y - self.c).sum()

    def solution(self) -> tuple[Tensor, Tensor]:
        return torch.full_like(self.x, -math.pi / 2), torch.full_like(self.y, self.c)


class QuarticProblem(AnalyticProblem):
    """f = x² + y² and g = y⁴/4 - xy. The optimum is (0, 0), where the lower Hessian is zero.

    Args:
        seed: Decides the start in [-1, 1]². None draws it from torch's global generator.
    """

    optimal_value = 0.0

    def __init__(self, seed: int | None = None, **kwargs: Any) -> None:
        start = _in_square(seed)
        super().__init__(x=start[0].clone(), y=start[1].clone(), **kwargs)
        self.save_hyperparameters()

    def upper_loss(self, batch: None) -> Tensor:
        return self.x**2 + self.y**2

    def lower_loss(self, batch: None) -> Tensor:
        return self.y**4 / 4 - self.x * self.y

    def solution(self) -> tuple[Tensor, Tensor]:
        return torch.zeros_like(self.x), torch.zeros_like(self.y)


class FlatBottomProblem(AnalyticProblem):
    """f = x² + (y - ½)² and g = max(0, (y² - 1)⁵)⁴/4 - xy, which is flat between two steep walls.

    The optimum is (0, ½). At x = 0 every y in [-1, 1] is a lower solution, so f must choose among them.

    Args:
        seed: Decides the start in [-1, 1]². None draws it from torch's global generator.
    """

    optimal_value = 0.0

    def __init__(self, seed: int | None = None, **kwargs: Any) -> None:
        start = _in_square(seed)
        super().__init__(x=start[0].clone(), y=start[1].clone(), **kwargs)
        self.save_hyperparameters()

    def upper_loss(self, batch: None) -> Tensor:
        return self.x**2 + (self.y - 0.5) ** 2

    def lower_loss(self, batch: None) -> Tensor:
        return ((self.y**2 - 1) ** 5).clamp(min=0) ** 4 / 4 - self.x * self.y

    def solution(self) -> tuple[Tensor, Tensor]:
        return torch.zeros_like(self.x), torch.full_like(self.y, 0.5)


class BoxProblem(AnalyticProblem):
    """f = ‖y - 1‖² and g = ½‖y - x · (-1, ½, 2)‖², with x and y from 0 to 1.

    The optimum is x = 1 and y = (0, ½, 1), with f = 1.25.

    Args:
        seed: Decides the start in the box. None draws it from torch's global generator.
    """

    optimal_value = 1.25

    def __init__(self, seed: int | None = None, **kwargs: Any) -> None:
        start = torch.rand(4, generator=_generator(seed))
        super().__init__(x=start[0].clone(), y=start[1:].clone(), **kwargs)
        self.save_hyperparameters()

    def parameter_bounds(self) -> list[tuple[Tensor, float, float]]:
        return [(self.x, 0.0, 1.0), (self.y, 0.0, 1.0)]

    def upper_loss(self, batch: None) -> Tensor:
        return (self.y - 1).square().sum()

    def lower_loss(self, batch: None) -> Tensor:
        return (self.y - self.x * self.y.new_tensor([-1.0, 0.5, 2.0])).square().sum() / 2

    def solution(self) -> tuple[Tensor, Tensor]:
        return torch.ones_like(self.x), self.y.new_tensor([0.0, 0.5, 1.0])


def _generator(seed: int | None) -> torch.Generator | None:
    return None if seed is None else torch.Generator().manual_seed(check_count("seed", seed, at_least=0))


def _in_square(seed: int | None) -> Tensor:
    return 2 * torch.rand(2, generator=_generator(seed)) - 1
