"""f chooses among the minima of g, and only when asked."""

import math
from functools import partial

import pytest
import torch
from torch import nn

from benchmarks.solvers.bounded import CASES, Boxed
from benchmarks.solvers.hard import Formula
from lightning_bilevel import TPHSD, AdaptiveTPHSD, BilevelLightningModule, SetupError, SineProblem
from tests.support import fit, flat, slow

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
    module.solver = ON()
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


@pytest.mark.parametrize("features", [30, 700], ids=["the reduced gradient", "the Lagrangian"])
@pytest.mark.parametrize("asked", [None, True])
def test_f_trains_what_the_training_rows_leave_free_only_if_asked(features, asked, messages):
    inputs, targets = torch.randn(2, 10, features, dtype=torch.float64), torch.randn(2, 10, dtype=torch.float64)
    module = Formula(
        lambda x, y: (inputs[1] @ y - targets[1]).square().mean(),
        lambda x, y: (x.sigmoid().repeat(5) * (inputs[0] @ y - targets[0]).square()).mean(),
        [0, 0],
        torch.zeros(features),
        solver=AdaptiveTPHSD(select_minimum=asked),
    )
    fit(module, 150, report=True)
    assert ("`select_minimum=True`" in messages.getvalue()) == (not asked)
    if asked:
        assert upper(module) < 1e-8
    else:
        torch.testing.assert_close(module.y.data, inputs[0].pinverse() @ targets[0], rtol=0, atol=1e-3)


def test_asked_for_it_trains_y_on_the_validation_data():
    default, on = Holding("weights"), Holding("weights", solver=ON())
    fit(default, 1), fit(on, 1)
    assert upper(on) < 0.6 * upper(default)


def test_only_a_built_in_f_turns_it_on():
    class Own(SineProblem):
        def upper_loss(self, batch):
            return super().upper_loss(batch)

    built_in = SineProblem(100, seed=0, solver=AdaptiveTPHSD())
    wells = Formula(lambda x, y: x**2 + (y - 2) ** 2, lambda x, y: (y**2 - 1) ** 2 + 0 * x, 0.5, -1.8)
    for module in (built_in, Own(100, seed=0), wells):
        fit(module, 1)
        assert module.solver_state.selected == (module is built_in)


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
