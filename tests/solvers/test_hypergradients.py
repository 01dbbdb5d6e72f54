"""The standard hypergradients against the closed forms of a quadratic problem."""

import pytest
import torch
from torch import nn

from lightning_bilevel import (
    BOME,
    F2SA,
    BilevelLightningModule,
    DivergenceError,
    ImplicitCG,
    ImplicitNeumann,
    SetupError,
    Unrolled,
)
from tests.support import fit

RATE = 0.3


class Quadratic(BilevelLightningModule):
    """g = ½yᵀHy - yᵀBx and f = ½‖y - t‖² + ½‖x‖²."""

    def __init__(self, **kwargs):
        super().__init__(**kwargs)
        draws = torch.randn(11, 4, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
        self.h = torch.eye(4) + draws[:4] @ draws[:4].T / 8
        self.b, self.t = draws[4:7].T, draws[7]
        self.x, self.y = nn.Parameter(draws[8, :3].clone()), nn.Parameter(draws[9].clone())

    def upper_parameters(self):
        return [self.x]

    def upper_loss(self, batch):
        return ((self.y - self.t).square().sum() + self.x.square().sum()) / 2

    def lower_loss(self, batch):
        return self.y @ (self.h @ self.y / 2 - self.b @ self.x)


def first_hypergradient(solver):
    module = Quadratic(solver=solver)
    fit(module, 1)
    return (Quadratic().x - module.x).detach() / solver.upper_step


@pytest.mark.parametrize("product", ["exact", "finite_difference"])
@pytest.mark.parametrize(
    ("kind", "options"), [(ImplicitCG, {}), (ImplicitNeumann, {"terms": 80}), (Unrolled, {"truncation": 80})]
)
def test_with_enough_work_each_gives_the_true_hypergradient(kind, options, product):
    problem = Quadratic()
    response = torch.linalg.solve(problem.h, problem.b)
    expected = problem.x + response.T @ (response @ problem.x - problem.t)
    found = first_hypergradient(kind(lower_step=RATE, lower_steps=80, hessian_product=product, **options))
    torch.testing.assert_close(found, expected.detach(), rtol=0, atol=1e-6)


@pytest.mark.parametrize("truncation", [1, 3, 10])
def test_unrolling_equals_autograd_through_the_last_steps(truncation):
    problem, steps = Quadratic(), 5
    x, y = problem.x, problem.y.detach()
    for step in range(steps):
        y = y - RATE * (problem.h @ y - problem.b @ (x if step >= steps - truncation else x.detach()))
    (expected,) = torch.autograd.grad(((y - problem.t).square().sum() + x @ x) / 2, x)
    solver = Unrolled(lower_step=RATE, lower_steps=steps, truncation=truncation, hessian_product="exact")
    torch.testing.assert_close(first_hypergradient(solver), expected)


def test_a_short_neumann_series_is_the_sum_of_its_terms():
    problem = Quadratic().requires_grad_(False)
    y = problem.y - RATE * (problem.h @ problem.y - problem.b @ problem.x)
    series = sum(torch.matrix_power(torch.eye(4) - RATE * problem.h, power) for power in range(3))
    solver = ImplicitNeumann(lower_step=RATE, lower_steps=1, terms=3, hessian_product="exact")
    torch.testing.assert_close(first_hypergradient(solver), problem.x + RATE * problem.b.T @ series @ (y - problem.t))


@pytest.mark.parametrize("kind", [ImplicitCG, ImplicitNeumann, Unrolled])
def test_the_defaults_come_near_the_optimum(kind):
    module = Quadratic(solver=kind())
    fit(module, 60)
    response = torch.linalg.solve(module.h, module.b)
    best = torch.linalg.solve(torch.eye(3) + response.T @ response, response.T @ module.t)
    tolerance = 0.01 if kind is ImplicitCG else 0.2  # A cut series is biased.
    assert (module.x - best).norm() < tolerance * (Quadratic().x - best).norm()


@pytest.mark.parametrize(
    ("kind", "name"),
    [(ImplicitCG, "iterations"), (ImplicitCG, "lower_steps"), (ImplicitNeumann, "terms"), (Unrolled, "truncation")],
)
def test_a_bad_count_is_named(kind, name):
    with pytest.raises(SetupError, match=name):
        kind(**{name: 0})


@pytest.mark.parametrize(
    "solver",
    [
        *(kind(lower_step=1e30, lower_steps=20) for kind in (ImplicitCG, ImplicitNeumann, Unrolled)),
        ImplicitNeumann(lower_step=1e9, lower_steps=1, terms=50, hessian_product="exact"),
        BOME(inner_step=1e40),
        F2SA(lower_step=1e40),
    ],
    ids=repr,
)
def test_inner_steps_that_blow_up_are_not_blamed_on_the_start(solver):
    with pytest.raises(DivergenceError, match=r"diverged at step 0.*Lower `upper_step`"):
        fit(Quadratic(solver=solver), 2)
