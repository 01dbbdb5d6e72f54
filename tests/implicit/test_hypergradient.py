"""`hypergradient` alone, against closed forms and differences of SciPy's solutions."""

import pytest
import torch
from scipy.optimize import lsq_linear

from lightning_bilevel.implicit import hypergradient, linearise
from lightning_bilevel.numerics.conjugate_gradients import conjugate_gradients
from tests.implicit.test_solve_lower import INPUTS, TARGETS, squares
from tests.oracles import one_oracle

GRAM = INPUTS.T @ INPUTS / 30


def upper(x, y):
    return (y - 1).square().sum() / 2 + x.sum() / 10


def found(lower, x, y, iterations=100, hooks=(), **options):
    oracle = one_oracle(lower, x, y, upper, **dict(hooks))
    d = oracle.upper()
    return hypergradient(oracle, linearise(oracle, oracle.origin), d, iterations, **options)


def ridge(x, y):
    return squares(x, y) + x.exp() @ y**2 / 2


def ridge_solution(x):
    return torch.linalg.solve(GRAM + x.exp().diag(), INPUTS.T @ TARGETS / 30)


@pytest.mark.parametrize(
    ("spread", "options"), [(0, {}), (40, {}), (0, {"tolerance": 1e-10, "solve": conjugate_gradients})]
)
def test_ridge_is_the_derivative_of_its_closed_form(spread, options):
    x = torch.linspace(-4, spread, 12, dtype=torch.float64, requires_grad=True)
    (expected,) = torch.autograd.grad(upper(x, ridge_solution(x)), x)
    result = found(ridge, x.detach(), ridge_solution(x.detach()), **options)
    torch.testing.assert_close(result.x, expected, rtol=0, atol=1e-6)
    assert result.converged


def test_within_a_box_it_is_the_difference_of_scipys_solutions():
    def solution(x):
        return torch.tensor(lsq_linear(INPUTS, x * TARGETS, (0, 0.8), method="bvls", tol=1e-14).x)

    def lower(x, y):
        return (INPUTS @ y - x * TARGETS).square().mean()

    above, below = (upper(x, solution(x)) for x in torch.tensor([1 + 1e-6, 1 - 1e-6], dtype=torch.float64))
    result = found(lower, 1.0, solution(1.0), hooks={"parameter_bounds": lambda m: [(m.y, 0.0, 0.8)]})
    assert result.x.item() == pytest.approx((above - below).item() / 2e-6, rel=1e-6)


def test_damping_and_stiffness_are_added_to_h():
    x, stiffness = torch.zeros(12, dtype=torch.float64), torch.tensor([1e4] + [0.0] * 11, dtype=torch.float64)
    y, h = ridge_solution(x), GRAM + torch.eye(12)
    shift = 0.5 * (h @ (y - 1)).norm() / (y - 1).norm()
    result = found(ridge, x, y, tolerance=1e-10, damping=0.5, stiffness=stiffness)
    torch.testing.assert_close(result.multiplier, torch.linalg.solve(h + (shift + stiffness).diag(), 1 - y))


@pytest.mark.parametrize(("y", "free"), [([0.0, 0.0, 0.0], [-1, -1, -1]), ([3.0, 3.0, 1.0], [2, 2, 0])])
def test_where_h_is_singular_the_part_for_y_is_the_gradient_along_the_null_space(y, free):
    result = found(lambda x, y: (y[0] - y[1] - x) ** 2, 0.0, y)
    assert result.y.tolist() == pytest.approx(free)
    assert result.converged


def test_it_says_when_it_has_not_converged():
    x = torch.zeros(12, dtype=torch.float64)
    assert not found(ridge, x, ridge_solution(x), iterations=2).converged
    assert not found(lambda x, y: -((y - x) ** 2), 0.0, 0.0).converged
