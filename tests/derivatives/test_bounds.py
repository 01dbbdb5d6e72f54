"""`parameter_bounds`."""

import math
from functools import partial

import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint

from benchmarks.solvers.bounded import CASES, Boxed, is_local_solution
from lightning_bilevel import AdaptiveTPHSD, BoxProblem, LowerOnly, SetupError, certify, refit
from tests.support import QUIET, SOLVERS, Regression, fit, flat, regression_data
from tests.tuning_support import BEST, Ridge, quiet_tune, ridge_data


class Watched(Regression):
    """Its bounds cut off both the start's neighbourhood and the free answer. No loss may be taken outside them."""

    def __init__(self, **kwargs):
        super().__init__(**kwargs)
        self.net[-1].weight.data.clamp_(0, 0.19)

    def parameter_bounds(self):
        return [(self.x, -2.1, -1.9), (self.net[-1].weight, 0, 0.2)]

    def check(self):
        assert all(
            low <= part.min().item() and part.max().item() <= high for part, low, high in self.parameter_bounds()
        )

    def upper_loss(self, batch):
        self.check()
        return super().upper_loss(batch)

    def lower_loss(self, batch):
        self.check()
        return super().lower_loss(batch)


def with_bounds(bounds):
    module = BoxProblem(seed=0).double()
    module.parameter_bounds = lambda: bounds(module)
    return module


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_answer_lies_exactly_on_its_bounds(dtype):
    module = BoxProblem(seed=1).to(dtype)
    assert not certify(module).solved
    fit(module, 120)
    assert (module.x.item(), module.y[0].item(), module.y[2].item()) == (1, 0, 1)
    assert module.y[1].item() == pytest.approx(0.5, abs=1e-5)
    assert certify(module).solved


def test_the_certificate_knows_a_feasible_point_from_a_solution():
    module = BoxProblem().double()
    module.x.data.fill_(0.8), module.y.data.copy_(torch.tensor([0, 0.4, 1], dtype=torch.float64))
    assert certify(module).feasible
    assert not certify(module).solved
    module.y.data[0] = -0.8
    with pytest.raises(SetupError, match="y is outside its bounds"):
        certify(module)


@pytest.mark.parametrize("name", ["SMD2", "Mitsos-Barton 3.9", "Mitsos-Barton 3.17"])
def test_a_public_problem_ends_at_a_solution_without_leaving_its_box(name):
    fit(module := Boxed(CASES[name], 0), 200)
    assert certify(module).solved
    assert is_local_solution(module)
    assert not module.outside


@pytest.mark.parametrize(
    "solver",
    [
        AdaptiveTPHSD(hessian_product="finite_difference"),
        AdaptiveTPHSD(partial(torch.optim.SGD, lr=0.05), upper_optimizer=partial(torch.optim.Adam, lr=0.05)),
        LowerOnly(),
        LowerOnly(partial(torch.optim.Adam, lr=0.05)),
    ],
    ids=["differences", "own optimisers", "LowerOnly", "LowerOnly with Adam"],
)
def test_a_network_on_minibatches_stays_inside(solver):
    module, data = Watched(solver=solver), regression_data()
    start = module.lower_loss(data.lower.tensors)
    fit(module, 100, data, report=True)
    for trained in (module, refit(module, data, **QUIET)):
        trained.check()
        assert trained.lower_loss(data.lower.tensors) < 0.9 * start


def test_a_resumed_run_ends_on_the_same_bits():
    saver = ModelCheckpoint("saved", "{step}", every_n_train_steps=13, save_top_k=-1)
    fit(unbroken := Watched(), 40, regression_data(), saver, enable_checkpointing=True)
    fit(resumed := Watched(), 40, regression_data(), ckpt_path="saved/step=26.ckpt")
    assert torch.equal(flat(resumed), flat(unbroken))


def test_tune_stops_at_a_bound():
    class Capped(Ridge):
        def parameter_bounds(self):
            return [(self.x, -math.inf, math.log(BEST / 4))]

    assert quiet_tune(Capped(BEST / 100), ridge_data()).module.decay().item() == pytest.approx(BEST / 4)


def test_a_start_outside_is_moved_in():
    module = with_bounds(lambda m: [(m.y, torch.tensor([2.0, -math.inf, -math.inf]), math.inf)])
    with pytest.warns(UserWarning, match="y starts outside its bounds"):
        fit(module, 1)
    assert module.y[0] == 2


@pytest.mark.parametrize(
    ("bounds", "message"),
    [
        (lambda m: [(m.x, 1, 0)], "bounds of x cross"),
        (lambda m: [(m.y, torch.tensor([0, 2, 0]), 1)], r"bounds of y\[1\] cross"),
        (lambda m: [(m.x, 0, 1), (m.x, 2, 3)], "bounds of x cross"),
        (lambda m: [(m.y, torch.zeros(2), 1)], r"low bound of y has the shape \(2,\)"),
        (lambda m: [(m.y, 0, math.nan)], "high bound of y is NaN"),
        (lambda m: [(m.y, 0, m.x)], "cannot couple x and y"),
        (lambda m: [(m.y[:2], 0, 1)], "not a parameter of the module"),
        (lambda m: (m.y, 0, 1), r"\(parameter, low, high\) was expected"),
    ],
)
def test_a_mistake_is_named(bounds, message):
    with pytest.raises(SetupError, match=message):
        fit(with_bounds(bounds), 1)


@pytest.mark.parametrize("name", sorted(SOLVERS.keys() - {"AdaptiveTPHSD", "LowerOnly"}))
def test_another_solver_refuses(name):
    with pytest.raises(SetupError, match=f"{name} cannot honour `parameter_bounds`"):
        fit(BoxProblem(solver=SOLVERS[name]()), 1)


@pytest.mark.slow
def test_a_run_from_a_steep_wall_ends_at_full_precision():
    """There ‖H‖ is 1e20, and the proximal step so short that rounding hides v in the other entries."""
    module = Boxed(CASES["SMD3"], 1)
    module.x.data[:] = torch.tensor([1.4, 10, 7.2, -5, -4.6], dtype=torch.float64)
    module.y.data[:] = torch.tensor([-3.2, 10, -4.7, 1.1, 1e-5 - math.pi / 2], dtype=torch.float64)
    fit(module, 400)
    assert certify(module).feasibility < 1e-10 and is_local_solution(module)


@pytest.mark.slow
def test_a_minimum_that_flattens_is_not_taken_for_a_wall_left_behind():
    """H vanishes at the solution, so the proximal step grows there too."""
    fit(module := Boxed(CASES["Mitsos-Barton 3.12"], 0), 300)
    assert certify(module).solved and abs(module.upper_loss(None)) < 1e-10
