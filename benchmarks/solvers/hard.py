"""Small problems that each break a naive solver in one way, with their optimal values worked out by hand."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from lightning_bilevel import AdaptiveTPHSD, BilevelLightningModule

Loss = Callable[[Tensor, Tensor], Tensor]


class Formula(BilevelLightningModule):
    """A problem given as two functions of the vectors x and y, in float64."""

    def __init__(self, upper: Loss, lower: Loss, x: Any, y: Any, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.f, self.g = upper, lower
        self.x = nn.Parameter(torch.as_tensor(x, dtype=torch.float64).clone().reshape(-1))
        self.y = nn.Parameter(torch.as_tensor(y, dtype=torch.float64).clone().reshape(-1))

    def upper_parameters(self) -> list[Tensor]:
        return [self.x]

    def upper_loss(self, batch: None) -> Tensor:
        return self.f(self.x, self.y).sum()

    def lower_loss(self, batch: None) -> Tensor:
        return self.g(self.x, self.y).sum()


class Case(NamedTuple):
    upper: Loss
    lower: Loss
    x: Any
    y: Any
    optimum: float
    selects: bool = False
    """Whether g has several minima, among which f is to choose."""

    def build(self, upper_scale: float = 1.0, lower_scale: float = 1.0, **kwargs: Any) -> Formula:
        return Formula(
            lambda x, y: upper_scale * self.upper(x, y),
            lambda x, y: lower_scale * self.lower(x, y),
            self.x,
            self.y,
            **{"solver": AdaptiveTPHSD(select_minimum=self.selects), **kwargs},
        )


def quadratic(n_x: int, n_y: int, condition: float, rank: int | None = None) -> Case:
    """g = ½yᵀHy - yᵀHBx and f = ½‖y - t‖² + ‖x‖²/20. Where H is singular, f alone places y."""
    generator = torch.Generator().manual_seed(n_x + n_y)
    basis, coupling, target = (
        torch.randn(shape, generator=generator, dtype=torch.float64) for shape in ((n_y, n_y), (n_y, n_x), (n_y,))
    )
    rank = rank or n_y
    basis, coupling = torch.linalg.qr(basis).Q[:, :rank], coupling / math.sqrt(n_y)
    values = torch.logspace(0, -math.log10(condition), rank, dtype=torch.float64)
    hessian, pinned, wanted = basis * values @ basis.T, basis.T @ coupling, basis.T @ target
    best = torch.linalg.solve(pinned.T @ pinned + 0.1 * torch.eye(n_x, dtype=torch.float64), pinned.T @ wanted)
    return Case(
        lambda x, y: (y - target).square().sum() / 2 + x.square().sum() / 20,
        lambda x, y: (y / 2 - coupling @ x) @ (hessian @ y),
        torch.zeros(n_x),
        torch.zeros(n_y),
        float((pinned @ best - wanted).square().sum() / 2 + best.square().sum() / 20),
        rank < n_y,
    )


def _follow(x: Tensor, y: Tensor) -> Tensor:
    return (y - x) ** 2 / 2


_STEPS = torch.linspace(-2, 2, 20, dtype=torch.float64)

CASES: dict[str, Case] = {
    "kinks": Case(lambda x, y: (y - 1).abs() + 0.5 * x.abs(), _follow, -2.0, 3.0, 0.5),
    "many kinks": Case(
        lambda x, y: (y - _STEPS).abs() + 0.5 * x.abs(), _follow, [0.3] * 20, [0.0] * 20, float(_STEPS.abs().sum() / 2)
    ),
    "maximum of two": Case(
        lambda x, y: torch.maximum((y - 1).square().sum(), (x + 1).square().sum()), _follow, [2, -3], [0, 1], 2.0
    ),
    "free part of y": Case(
        lambda x, y: (y[0] - 1) ** 2 + (y[1] - 3) ** 2 + x**2, lambda x, y: _follow(x, y[0]), 2.0, [0, 0], 0.5, True
    ),
    "valley of minima": Case(
        lambda x, y: (x - y[1]) ** 2 + (y[0] - 1) ** 2, lambda x, y: y[0] ** 2 / 2 - x * y[0], 3.0, [0, -2], 0.0, True
    ),
    "ring of minima": Case(
        lambda x, y: (y[0] - 3) ** 2 + (y[1] - 4) ** 2 + (x - 1) ** 2,
        lambda x, y: (y.square().sum() - x**2) ** 2,
        1.0,
        [-1.0, 0.5],
        8.0,
        True,
    ),
    "strong pull": Case(lambda x, y: 1000 * (y - 5) ** 2 + 1000 * x**2, _follow, 0.0, 0.0, 12500.0),
    "unbounded off the set": Case(lambda x, y: (x - 2) ** 2 - 50 * (y - x) ** 2 + y, _follow, 0.0, 1.0, 1.75),
    "logarithm": Case(lambda x, y: (y - 0.05) ** 2 - 5 * (y - x) ** 3, lambda x, y: y - x * y.log(), 3.0, 0.5, 0.0),
    "steep wall": Case(lambda x, y: (y - 2) ** 2 + x**2, lambda x, y: torch.cosh(10 * (y - x)), -1.0, 0.5, 2.0),
    "start on a maximum": Case(
        lambda x, y: (y - 2) ** 2 + (x - 1) ** 2, lambda x, y: (y**2 - x**2) ** 2, 1.0, 0.0, 0.5
    ),
    "far answer": Case(lambda x, y: (y - 3000) ** 2 / 1e6 + (x - 1000) ** 2 / 1e6, _follow, 0.0, 0.0, 2.0),
    "tiny answer": Case(lambda x, y: 1e8 * (y - 3e-4) ** 2 + 1e8 * (x - 1e-4) ** 2, _follow, 0.0, 0.0, 2.0),
    "unequal units": Case(
        lambda x, y: (y - 1) ** 2 + (x * x.new_tensor([100, 0.01])) ** 2,
        lambda x, y: _follow(x * x.new_tensor([100, 0.01]), y),
        [0, 0],
        [0, 0],
        1.0,
    ),
    "curved valley": Case(
        lambda x, y: 100 * (y[1] - y[0] ** 2) ** 2 + (1 - x[0]) ** 2, _follow, [-1.2, 1], [0, 0], 0.0
    ),
    "ill-conditioned": quadratic(10, 50, 1e3),
    "singular": quadratic(5, 40, 30, rank=20),
    "large": quadratic(100, 700, 100),
    "large and singular": quadratic(100, 700, 10, rank=400),
}
