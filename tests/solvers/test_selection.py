"""f chooses among the minima of g, and only where it is no validation loss."""

import math
from functools import partial

import numpy as np
import pytest
import torch
from torch import nn

from benchmarks.solvers.bounded import CASES, Boxed
from benchmarks.solvers.hard import Formula
from lightning_bilevel import TPHSD, AdaptiveTPHSD, BilevelLightningModule, SetupError, SineProblem
from lightning_bilevel.derivatives.formula import is_formula
from tests.support import Regression, fit, flat, regression_data, slow

OFF, ON = (partial(AdaptiveTPHSD, select_minimum=choice) for choice in (False, True))


def upper(module):
    return module.upper_loss(None).item()


@pytest.mark.parametrize("seeds", [range(2), slow(range(2, 16))])
@pytest.mark.parametrize("n", [10, 50, 100])
def test_the_sine_problem_reaches_its_optimum(n, seeds):
    for seed in seeds:
        fit(module := SineProblem(n, seed=seed).double(), 100)
        assert upper(module) == pytest.approx(1, abs=1e-6)
    assert n == 10 or "chose among them" in module.solver.advice(module.solver_state)[0]


def test_without_it_the_sine_problem_ends_at_a_local_optimum():
    fit(module := SineProblem(100, seed=0, solver=OFF()).double(), 100)
    assert upper(module) > 1.3 and not module.solver.advice(module.solver_state)


@pytest.mark.parametrize(("tilt", "side"), [(0.0, 1), (-0.1, 1), (0.1, -1)])
def test_f_gets_its_basin_unless_g_is_higher_there(tilt, side):
    module = Formula(lambda x, y: x**2 + (y - 2) ** 2, lambda x, y: (y**2 - 1) ** 2 + tilt * y + 0 * x, 0.5, -1.8)
    fit(module, 100)
    assert module.y.item() == pytest.approx(side, abs=0.02)


def test_it_keeps_within_the_bounds():
    fit(module := Boxed(CASES["SMD3"], 0, solver=ON()), 1)
    assert module.solver_state.selected and not module.outside and module.y[:3].abs().max() < 0.3


class Holding(BilevelLightningModule):
    """Ridge or sample weights, with no loader and losses written by hand. Both models can fit any validation set."""

    def __init__(self, kind, **kwargs):
        super().__init__(**kwargs)
        torch.manual_seed(0)
        self.kind, self.inputs = kind, torch.randn(30, 20)
        self.targets = self.inputs[:, 0] + torch.randn(30)
        self.net = nn.Sequential(nn.Linear(20, 8), nn.Tanh(), nn.Linear(8, 1)) if "net" in kind else nn.Linear(20, 1)
        self.x = nn.Parameter(torch.tensor(-6.0) if "ridge" in kind else torch.zeros(15))

    def upper_parameters(self):
        return [self.x]

    def errors(self, rows):
        return (self.net(self.inputs[rows])[:, 0] - self.targets[rows]) ** 2

    def upper_loss(self, batch):
        return self.errors(slice(15, None)).mean()

    def lower_loss(self, batch):
        if "ridge" in self.kind:
            return self.errors(slice(15)).mean() + self.x.exp() * sum(p.square().sum() for p in self.net.parameters())
        return (self.x.sigmoid() * self.errors(slice(15))).mean()


@pytest.mark.parametrize("kind", ["ridge", "weights", "ridge on a net", "weights on a net"])
def test_a_module_that_holds_its_data_ends_as_without_it(kind):
    default, off = Holding(kind), Holding(kind, solver=OFF())
    fit(default, 24), fit(off, 24)
    assert flat(default).equal(flat(off))


def test_asked_for_it_trains_y_on_the_validation_data():
    default, on = Holding("weights"), Holding("weights", solver=ON())
    fit(default, 1), fit(on, 1)
    assert upper(on) < 0.6 * upper(default)


def test_it_is_off_with_a_loader_or_an_optimiser_of_your_own():
    own = SineProblem(100, seed=0, solver=AdaptiveTPHSD(partial(torch.optim.SGD, lr=0.1)))
    for module, data in ((own, None), (SineProblem(100, seed=0), regression_data()), (Regression(), regression_data())):
        fit(module, 1, data)
        assert not module.solver_state.selected


@pytest.mark.parametrize("solver", [AdaptiveTPHSD, ON])
@pytest.mark.parametrize("noise", [0.0, 0.1])
def test_a_warm_start_stays_in_its_basin(solver, noise):
    module = SineProblem(10, seed=0, solver=solver()).double()
    module.x.data.fill_(-math.pi / 2), module.y.data.normal_(2.0, noise)
    module.y.data[0] += 2 * math.pi
    fit(module, 1)
    assert not module.solver_state.selected and module.y[0] > 8


@pytest.mark.parametrize("how", ["resumed", "loaded", "fitted again"])
def test_a_run_that_has_begun_stays_in_its_basin(how):
    module = SineProblem(100, seed=0, solver=TPHSD() if how == "fitted again" else OFF())
    fit(module, 2).save_checkpoint("early.ckpt")
    if how == "fitted again":
        module.solver = ON()
    else:
        module = SineProblem.load_from_checkpoint("early.ckpt", solver=ON())
    fit(module, 4, ckpt_path="early.ckpt" if how == "resumed" else None)
    assert not module.solver_state.selected


def test_the_option_is_checked():
    with pytest.raises(SetupError, match="`select_minimum` got 'yes'"):
        AdaptiveTPHSD(select_minimum="yes")


Y, TABLE, PAIRS = nn.Parameter(torch.tensor([0.5, -1.0, 2.0])), torch.eye(3), [(i / 7, i / 3) for i in range(10)]
OUTSIDE = nn.Parameter(torch.arange(3.0))
LOSSES = {
    "numbers": (lambda: (Y - 2).square().mean() + Y[0].abs().clamp(max=1), True),
    "a filled tensor": (lambda filled=torch.full((3,), 2.0): (Y - filled).norm(), True),  # noqa: B008
    "a mask of its own": (lambda: torch.where(Y > 0, Y, Y.detach() * Y).sum(), True),
    "zeros and ones": (lambda: (TABLE @ Y).square().sum(), False),
    "only subtracted": (lambda: (Y - TABLE[0]).abs().sum(), False),
    "row by row": (lambda: sum((row @ Y) ** 2 for row in TABLE), False),
    "from NumPy": (lambda: (Y - torch.from_numpy(np.arange(3.0))).square().sum(), False),
    "an array": (lambda: (Y - Y.new_tensor(np.arange(3.0))).square().sum(), False),
    "typed in": (lambda: sum((Y[0] * a - b) ** 2 for a, b in PAIRS), False),
    "drawn": (lambda: (torch.randn(5, 3) @ Y).square().sum(), False),
    "mapped": (lambda: torch.vmap(lambda row: (row @ Y) ** 2)(TABLE).sum(), False),
    "a parameter of neither level": (lambda: (Y - OUTSIDE).square().sum(), False),
}


@pytest.mark.parametrize("name", LOSSES)
def test_what_counts_as_a_formula(name):
    loss, expected = LOSSES[name]
    assert is_formula(loss, [Y]) == expected


@pytest.mark.filterwarnings("ignore:.*torch.jit")
def test_a_loss_that_cannot_be_watched_is_no_formula():
    traced = torch.jit.trace(lambda y: (TABLE @ y).square().sum(), Y)
    assert not is_formula(lambda: traced(Y), [Y])
