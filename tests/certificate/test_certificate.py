"""`certify`, against dense linear algebra."""

import math

import pytest
import torch
from torch.func import functional_call
from torch.utils.data import DataLoader

from benchmarks.solvers.everyday import classic
from benchmarks.solvers.everyday.parts import Variant
from benchmarks.solvers.hard import CASES, Formula
from lightning_bilevel import BilevelDataModule, BoxProblem, QuarticProblem, SetupError, SineProblem, certify, refit
from lightning_bilevel.implicit import solve_lower
from tests.support import Regression, fit, flat, samples


def dense(f, g, z, n_x):
    d, v = torch.func.grad(f)(z), torch.func.grad(g)(z)[n_x:]
    jacobian = torch.autograd.functional.hessian(g, z)[:, n_x:]
    residual = d - jacobian @ torch.linalg.pinv(jacobian, rtol=1e-10) @ d
    return [v.norm().item(), residual.norm().item(), torch.linalg.eigvalsh(jacobian[n_x:])[0].item()]


def figures(found):
    return [found.feasibility, found.stationarity, found.min_curvature]


@pytest.mark.parametrize("name", ["singular", "ring of minima", "free part of y", "curved valley", "logarithm"])
def test_against_dense_matrices(name):
    module = CASES[name].build()
    module.y.data += 0.3
    n = len(module.x)
    expected = dense(lambda z: module.f(z[:n], z[n:]).sum(), lambda z: module.g(z[:n], z[n:]).sum(), flat(module), n)
    assert figures(certify(module)) == pytest.approx(expected, rel=1e-5, abs=1e-6)


def test_batches_of_unequal_size_give_the_figures_of_the_whole_data():
    module, upper, lower = Regression(width=3).double(), samples(10, 0), samples(23, 1)
    shapes = {name: parameter.shape for name, parameter in module.net.named_parameters()}

    def parts(z):
        pieces = z[4:].split([shape.numel() for shape in shapes.values()])
        return {name: piece.view(shape) for (name, shape), piece in zip(shapes.items(), pieces, strict=True)}

    def error(z, data):
        return (functional_call(module.net, parts(z), data.tensors[0].double()) - data.tensors[1]).square().mean()

    def g(z):
        return error(z, lower) + sum(x.exp() * p.square().sum() for x, p in zip(z, parts(z).values(), strict=False)) / 2

    found = certify(module, DataLoader(upper, 4), DataLoader(lower, 7))
    assert figures(found) == pytest.approx(dense(lambda z: error(z, upper), g, flat(module), 4), rel=1e-5)
    assert found.data == "10 upper and 23 lower samples"
    assert certify(module, DataLoader(upper, 4), DataLoader(lower, 7), max_batches=1).data.startswith("a sample of 4")


def sine_at(x, y):
    module = SineProblem(3).double()
    module.x.data.fill_(x)
    module.y.data.fill_(y)
    return certify(module)


def test_verdicts():
    assert sine_at(-math.pi / 2, 2).verdict.startswith("Solved")
    assert "saddle or a maximum" in sine_at(math.pi / 2, 2).verdict
    assert "not feasible" in sine_at(-1.2, 2).verdict
    # The minimiser that the paper states: the slope of 2(y - c) outweighs every subgradient of |x|.
    stated = sine_at(0, 2 - math.pi / 2)
    assert (stated.feasible, stated.lower_minimum, stated.stationary) == (True, True, False)
    assert "not stationary" in str(stated)


def test_a_stiff_direction_does_not_excuse_a_slope_in_another():
    module = Formula(lambda x, y: x**2, lambda x, y: 1e6 * y[0] ** 2 + (y[1] - x) ** 2, x=0, y=[0, 1])
    assert not certify(module).feasible


def test_a_kink_is_stationary_only_if_zero_is_among_its_subgradients():
    def at_kink(pull):
        return certify(Formula(lambda x, y: x.abs() + pull * y, CASES["kinks"].lower, 1e-9, 1e-9)).stationarity

    assert at_kink(0.5) < 1e-8
    assert at_kink(1.5) == pytest.approx(0.5 / math.sqrt(2))


@pytest.mark.slow
def test_a_zero_hessian_and_a_single_element():
    module = QuarticProblem()
    module.x.data.zero_()
    module.y.data.zero_()
    found = certify(module)
    assert figures(found) == [0, 0, 0]
    assert found.solved


def test_it_says_when_an_iteration_has_not_converged():
    found = certify(CASES["ill-conditioned"].build(), max_iterations=3)
    assert not found.stationarity_converged
    assert "has not converged" in found.verdict


def test_it_changes_nothing_and_works_in_inference_mode():
    module, loader = Regression(dropout=0.5, batch_norm=True), DataLoader(samples(16, 0), 8, shuffle=True)
    module.x.grad = torch.ones(6)
    before, random_state = {k: t.clone() for k, t in module.state_dict().items()}, torch.get_rng_state()
    with torch.inference_mode():
        certify(module, loader, loader, max_iterations=5)
    torch.testing.assert_close(module.state_dict(), before, rtol=0, atol=0)
    assert torch.equal(torch.get_rng_state(), random_state)
    assert module.training
    assert module.x.grad.tolist() == [1] * 6
    assert all(parameter.grad is None for parameter in module.net.parameters())


def test_a_batch_in_place_of_batches_is_refused():
    with pytest.raises(SetupError, match=r"`upper` got Tensor.*\[batch\]"):
        certify(Regression(), torch.zeros(8, 4))


def ridge_at(log_decay):
    """y = 2/(1 + decay), and f is least at a decay of 1."""
    lower = lambda x, y: (y - 2) ** 2 + x.exp() * y**2  # noqa: E731
    return certify(Formula(lambda x, y: 1 + (y - 1) ** 2, lower, log_decay, 2 / (1 + math.exp(log_decay))))


@pytest.mark.parametrize("log_decay", [-60, -14, -6, 6, 16, 60])
def test_a_plateau_is_named_and_not_solved(log_decay):
    found = ridge_at(log_decay)
    assert (found.plateau, found.solved) == (True, False)
    assert "plateau" in found.verdict
    assert "Solved" not in found.verdict


@pytest.mark.parametrize("decay", [1e3, 1e7])
def test_a_crushed_network_is_a_plateau(decay):
    job = classic.decay_perceptron(Variant())
    module = refit(job.build(decay), job.data, max_steps=100)
    assert certify(module, job.data.upper_batches(), job.data.lower_batches(), max_iterations=20).plateau


@pytest.mark.parametrize(
    ("upper", "lower", "x", "y"),
    [
        (lambda x, y: 1 + (y - 1) ** 2, lambda x, y: (y - 2) ** 2 + (x - 3).exp() * y**2, 3.0, 1.0),
        (lambda x, y: 1e3 + (y - 3e3) ** 2 / 1e6 + (x - 1e3) ** 2 / 1e6, lambda x, y: (y - x) ** 2, 2e3, 2e3),
        (lambda x, y: y + 0 * x, lambda x, y: x * (y - 0.5) ** 2, 0.7, 0.5),
        (lambda x, y: 1e6 * y + (x - 1) ** 2, lambda x, y: y**2, 1.0, 0.0),
        (lambda x, y: (y - 0.75) ** 2, lambda x, y: (y - x.softmax(0)[0]) ** 2, [5 + math.log(3), 5], 0.75),
    ],
    ids=["ridge", "far and shallow", "x never matters", "a steep f", "a shifted softmax"],
)
def test_a_true_solution_passes(upper, lower, x, y):
    assert certify(Formula(upper, lower, x, y)).solved


@pytest.mark.parametrize("far", [2e5, 1e9])
def test_a_slope_that_is_small_because_y_ran_away_is_not_feasible(far):
    module = Formula(lambda x, y: x**2, lambda x, y: 20 * y[0] ** 2 + (x - y[1].log1p()) ** 2, 0.0, [0, far])
    assert not certify(module).feasible


def test_a_large_entry_of_y_does_not_excuse_another():
    assert not certify(Formula(lambda x, y: x**2, lambda x, y: (y[0] - 1e7) ** 2 + y[1] ** 2, 0, [1e7, 5])).feasible


@pytest.mark.parametrize(
    ("upper", "lower", "x", "y"),
    [
        (lambda x, y: x * y - x + 10 * y**2, lambda x, y: y**4 / 2 - x * y**2, 7e5, -math.sqrt(7e5)),
        (lambda x, y: 1e6 * y + (x - 1) ** 2, lambda x, y: y**2, 3.0, 0.0),
    ],
    ids=["far out", "a steep f"],
)
def test_a_large_upper_gradient_does_not_excuse_a_slope_along_the_feasible_set(upper, lower, x, y):
    found = certify(Formula(upper, lower, x, y))
    assert found.stationarity < 0.01 * found.upper_gradient_norm
    assert (found.feasible, found.stationary) == (True, False)


@pytest.mark.parametrize("claim", [True, False])
def test_the_verdict_does_not_rest_on_what_solve_lower_says_of_itself(claim, monkeypatch):
    module = BoxProblem(seed=1).double()
    fit(module, 60)
    honest = solve_lower

    def idle(oracle, start, *_):
        return honest(oracle, start, 0)._replace(converged=claim)

    assert certify(module).solved
    monkeypatch.setattr("lightning_bilevel.implicit.response.solve_lower", idle)
    assert certify(module).verdict.startswith("Undecided")
    monkeypatch.setattr(
        "lightning_bilevel.implicit.response.solve_lower", lambda *a: honest(*a)._replace(converged=claim)
    )
    assert certify(module).solved


def test_it_takes_what_fit_takes():
    class Doubled(BilevelDataModule):
        def on_after_batch_transfer(self, batch, index):
            return {level: [2 * batch[level][0], batch[level][1]] for level in ("upper", "lower")}

    module, (upper, lower) = Regression(width=3).double(), (samples(10, 0), samples(23, 1))
    expected = figures(certify(module, [upper.tensors], [lower.tensors]))
    for data in (BilevelDataModule(upper, lower, 4), {"upper": DataLoader(upper, 4), "lower": DataLoader(lower, 7)}):
        assert figures(certify(module, data)) == pytest.approx(expected, rel=1e-5)
    doubled = ([(2 * rows.tensors[0], rows.tensors[1])] for rows in (upper, lower))
    assert figures(certify(module, Doubled(upper, lower))) == pytest.approx(
        figures(certify(module, *doubled)), rel=1e-5
    )
