"""`solve_lower` and `leave_saddle` alone, against closed forms and SciPy."""

import pytest
import torch
from scipy.optimize import lsq_linear, minimize, rosen, rosen_der
from sklearn.linear_model import Lasso

from lightning_bilevel import L1
from lightning_bilevel.implicit import leave_saddle, linearise, solve_lower
from lightning_bilevel.implicit.response import respond
from tests.oracles import one_oracle

generator = torch.Generator().manual_seed(0)
INPUTS = torch.randn(30, 12, generator=generator, dtype=torch.float64)
TARGETS = INPUTS[:, :4].sum(1) + torch.randn(30, generator=generator, dtype=torch.float64)


def squares(x, y):
    return (INPUTS.to(y) @ y - TARGETS.to(y)).square().mean() / 2


def solved(*arguments, passes=400, **options):
    oracle = one_oracle(*arguments, **options)
    found = solve_lower(oracle, oracle.origin, passes)
    return found.point.y, found.converged


@pytest.mark.parametrize("scale", [1e-12, 1.0, 1e12])
@pytest.mark.parametrize("spread", [0, 5, 40])
def test_ridge_with_penalties_orders_apart(spread, scale):
    x = torch.linspace(-4, spread, 12, dtype=torch.float64)
    y, converged = solved(lambda x, y: scale * (squares(x, y) + x.exp() @ y**2 / 2), x, [1.0] * 12)
    expected = torch.linalg.solve(INPUTS.T @ INPUTS / 30 + x.exp().diag(), INPUTS.T @ TARGETS / 30)
    torch.testing.assert_close(y, expected, rtol=0, atol=1e-10)
    assert converged


def test_float32():
    y, converged = solved(squares, y=[0.0] * 12, dtype=torch.float32)
    torch.testing.assert_close(y.double(), torch.linalg.pinv(INPUTS) @ TARGETS, rtol=0, atol=1e-5)
    assert converged


def test_a_nonconvex_valley_is_scipys():
    start = [-1.2, 1.0, 0.5]
    y, converged = solved(lambda x, y: 100 * (y[1:] - y[:-1] ** 2) ** 2 + (1 - y[:-1]) ** 2, y=start)
    assert y.tolist() == pytest.approx(minimize(rosen, start, jac=rosen_der, tol=1e-12).x, abs=1e-7)
    assert converged


def test_a_box_is_scipys():
    y, converged = solved(squares, y=[0.1] * 12, parameter_bounds=lambda m: [(m.y, 0.0, 0.8)])
    assert y.tolist() == pytest.approx(lsq_linear(INPUTS, TARGETS, (0, 0.8), method="bvls").x, abs=1e-9)
    assert converged
    assert y.min() == 0


def test_l1_is_scikit_learns():
    y, converged = solved(squares, 0.2, [1.0] * 12, proximal_terms=lambda m: [L1(m.y, m.x)])
    expected = Lasso(0.2, fit_intercept=False, tol=1e-14).fit(INPUTS, TARGETS).coef_
    assert y.tolist() == pytest.approx(expected, abs=1e-9)
    assert converged
    assert (y == 0).tolist() == (expected == 0).tolist() != [False] * 12


def test_the_null_space_of_h_is_left_alone():
    start = torch.randn(30, dtype=torch.float64)
    y, converged = solved(lambda x, y: (y @ INPUTS - 1) ** 2, y=start)
    torch.testing.assert_close(y, start + torch.linalg.pinv(INPUTS.T) @ (1 - start @ INPUTS), rtol=0, atol=1e-5)
    assert converged


@pytest.mark.parametrize(
    ("lower", "passes"),
    [(squares, 8), (lambda x, y: -y, 400), (lambda x, y: -(y**2), 400), (lambda x, y: (-y).exp(), 60)],
    ids=["too few passes", "linear", "concave", "no minimum"],
)
def test_it_says_when_it_has_not_converged(lower, passes):
    assert not solved(lower, y=[1.0] * 12, passes=passes)[1]


@pytest.mark.parametrize("lower", [torch.cos, lambda y: -(y**4), lambda y: y**3], ids=["maximum", "flat", "inflection"])
def test_a_stationary_point_that_is_no_minimum_is_left(lower):
    oracle = one_oracle(lambda x, y: lower(y), y=0.0)
    assert solve_lower(oracle, oracle.origin, 50).converged
    assert leave_saddle(oracle, linearise(oracle, oracle.origin)).y < 0  # The side that f prefers.


@pytest.mark.parametrize("scale", [1e-12, 1.0, 1e12])
@pytest.mark.parametrize("lower", [torch.square, lambda y: y**4, lambda y: 0 * y + 1])
def test_a_minimum_is_not_left(lower, scale):
    oracle = one_oracle(lambda x, y: scale * lower(y), y=0.0)
    assert leave_saddle(oracle, linearise(oracle, oracle.origin)) is None


def test_the_response_goes_on_from_a_maximum_to_a_minimum():
    oracle = one_oracle(lambda x, y: torch.cos(y - x), y=0.0)
    assert respond(oracle, oracle.origin).loss == pytest.approx(-torch.pi)
