"""Each textbook part alone, against torch, SciPy or a closed form."""

import math

import numpy as np
import pytest
import torch
from scipy.optimize import LbfgsInvHessProduct, rosen, rosen_der

from lightning_bilevel.numerics.adam import Adam
from lightning_bilevel.numerics.bfgs import DENSE_LIMIT, Bfgs, InverseHessian, Trial
from lightning_bilevel.numerics.conjugate_gradients import conjugate_gradients
from lightning_bilevel.numerics.conjugate_residuals import conjugate_residuals
from lightning_bilevel.numerics.line_search import weak_wolfe
from lightning_bilevel.numerics.momentum import Nesterov
from lightning_bilevel.numerics.power import PowerIteration
from lightning_bilevel.numerics.rprop import Rprop
from lightning_bilevel.numerics.statistics import Mean


def matrix(*values):
    basis = torch.linalg.qr(torch.randn(len(values), len(values), dtype=torch.float64)).Q
    return basis * torch.tensor(values, dtype=torch.float64) @ basis.T


def test_nesterov_with_its_full_weight_is_torchs():
    h, ours, momentum = matrix(1, 0.3, 0.01), torch.ones(3, dtype=torch.float64), Nesterov(age=1000)
    theirs = ours.clone()
    optimizer = torch.optim.SGD([theirs], 0.5, momentum=0.9, nesterov=True)
    for _ in range(20):
        ours = ours + momentum.move(h @ ours, 0.5, 0.9)
        theirs.grad = h @ theirs
        optimizer.step()
    torch.testing.assert_close(ours, theirs)


@pytest.mark.parametrize("scale", [1.0, 1e-15, 1e15])
def test_adam_is_torchs_once_the_start_is_forgotten(scale):
    adam, theirs = Adam(), torch.zeros(5)
    optimizer = torch.optim.Adam([theirs], 1.0, betas=(0.5, 0.9), eps=0)
    for gradient in torch.randn(200, 5):
        direction = adam.direction(scale * gradient, scale * gradient.norm().item(), (0.5, 0.9))
        theirs.zero_().grad = gradient
        optimizer.step()
    torch.testing.assert_close(direction, -theirs, rtol=1e-3, atol=0)


def test_the_power_iteration_finds_a_negative_top_eigenvalue():
    h, power = matrix(-5, 2, 1, 0), PowerIteration(torch.ones(4, dtype=torch.float64))
    for _ in range(30):
        power.update(h.mv, weight=1.0, inertia=0.01)
    assert power.norm == pytest.approx(5, abs=1e-6)


def test_conjugate_gradients_solve_a_system_and_leave_a_null_space_alone():
    h = matrix(4, 2, 1, 0.1, 0)
    target = h @ torch.randn(5, dtype=torch.float64)
    solved = conjugate_gradients(h.mv, target, 10, 1e-10)
    torch.testing.assert_close(solved.vector, torch.linalg.pinv(h) @ target)
    assert (solved.converged, solved.iterations, solved.indefinite) == (True, 4, False)


@pytest.mark.parametrize("solve", [conjugate_gradients, conjugate_residuals])
def test_a_krylov_solver_says_when_it_has_not_converged(solve):
    h, target = matrix(4, 2, 1, 0.1), torch.randn(4, dtype=torch.float64)
    assert solve(h.mv, target, 2, 1e-8)[1:] == (False, 2, False)
    stopped = solve(torch.neg, target, 10, 1e-8)
    assert (stopped.vector.any(), stopped.converged, stopped.indefinite) == (False, False, True)
    assert solve(h.mv, 0 * target, 10, 1e-8)[1:] == (True, 0, False)


def test_conjugate_gradients_solve_each_row_by_itself():
    curvatures = torch.tensor([[1.0, 2.0, 4.0], [3.0, 3.0, 3.0], [-1.0, -1.0, -1.0]], dtype=torch.float64)
    solved = conjugate_gradients(curvatures.mul, torch.ones_like(curvatures), 10, 1e-10)
    torch.testing.assert_close(solved.vector, (1 / curvatures).clamp_min(0))
    assert not solved.converged


def test_conjugate_residuals_leave_what_no_solution_can_reach():
    h, target = matrix(4, 2, 1, 0.1, 0, 0), torch.randn(6, dtype=torch.float64)
    solved = conjugate_residuals(h.mv, target, 20, 1e-8)
    torch.testing.assert_close(h @ solved.vector, h @ torch.linalg.pinv(h) @ target)
    assert solved.converged


def test_bfgs_finds_the_bottom_of_rosenbrocks_valley_and_then_says_so():
    def at(point):
        return rosen(point.numpy()), torch.tensor(rosen_der(point.numpy()))

    def evaluate(move):
        value, gradient = at(point + move)
        return Trial(value - at(point)[0], gradient, move, point + move)

    bfgs, point, steps = Bfgs(0.1), torch.tensor([-1.2, 1.0], dtype=torch.float64), 0
    while (found := bfgs.step(evaluate, at(point)[1], 1e-14, 0.0)) is not None and steps < 100:
        point, steps = found, steps + 1
    assert point.tolist() == pytest.approx([1, 1], abs=1e-8)
    assert steps < 60


@pytest.mark.parametrize("size", [6, DENSE_LIMIT + 1])
def test_bfgs_is_scipys(size):
    inverse, moves = InverseHessian(), torch.randn(4, size, dtype=torch.float64)
    changes, gradient = moves * (1 + torch.rand(size)), torch.randn(size, dtype=torch.float64)
    scales = []
    for move, change in zip(moves, changes, strict=True):
        inverse.update(move, change, float(move @ change), float(change.norm()))
        scales.append(inverse.scale)
    scale = scales[0 if size <= DENSE_LIMIT else -1]  # SciPy starts from the identity.
    expected = scale * LbfgsInvHessProduct(moves.numpy(), scale * changes.numpy()).matvec(gradient.numpy())
    np.testing.assert_allclose(inverse.times(gradient), expected)


@pytest.mark.parametrize("bottom", [1e-4, 0.3, 50.0])
def test_the_line_search_passes_a_kink_and_still_goes_down(bottom):
    def trial(length):
        return abs(length - bottom) - bottom, math.copysign(1, length - bottom), length

    assert bottom <= weak_wolfe(trial, -1.0, 1e-12, 1e3, 0.0) < 2 * bottom


def test_the_line_search_keeps_out_of_what_is_ruled_out_and_says_when_nothing_is_left():
    assert 0.09 < weak_wolfe(lambda t: None if t > 0.1 else (-t, -1.0, t), -1.0, 1e-12, 1e3, 0.0) <= 0.1
    assert weak_wolfe(lambda t: (t, 1.0, t), -1.0, 1e-6, 1e3, 0.0) is None


def test_rprop_grows_while_a_sign_stays_and_shrinks_when_it_turns():
    rprop, longest = Rprop(), torch.tensor([9.0, 1.1, 9.0, 9.0])
    assert rprop.step(torch.tensor([3.0, 1e-9, -2, 0]), longest).tolist() == [-1, -1, 1, 0]
    assert rprop.step(torch.ones(4), longest).tolist() == pytest.approx([-1.3, -1.1, -0.5, -1])
    rprop.reject(0.1)
    assert rprop.step(-torch.ones(4), longest).tolist() == pytest.approx([0.13, 0.11, 0.05, 0.1])


def mean_of(numbers):
    mean = Mean()
    for number in numbers:
        mean.add(float(number))
    return mean


def test_a_means_error_is_that_of_its_noise_and_ignores_a_trend():
    noise = torch.randn(2500)
    mean = mean_of(noise + torch.linspace(0, 30, 2500))
    assert mean.value == pytest.approx(15 + noise.mean().item(), abs=1e-4)
    assert mean.error == pytest.approx(1 / 50, rel=0.05)
    assert mean_of(noise + 0.1).exceeds(mean_of(noise))
    assert not mean_of(noise + 0.03).exceeds(mean_of(noise))
