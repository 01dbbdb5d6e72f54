"""`multistart` on problems whose local solutions are known."""

import math

import pytest
import torch

from benchmarks.solvers.bounded import CASES, Boxed, is_local_solution, is_optimal, scalar
from benchmarks.solvers.hard import Formula
from lightning_bilevel import (
    BilevelDataModule,
    BilevelError,
    BilevelLightningModule,
    SetupError,
    SineProblem,
    multistart,
)
from lightning_bilevel.derivatives import Problem
from lightning_bilevel.restarts.starts import draw_starts
from tests.support import Regression, fit, flat, regression_data, slow


def test_it_lists_each_local_solution_once_and_changes_nothing():
    """g has equal wells at y = -1 and 1, and x follows y."""
    case = scalar(lambda x, y: (x - y) ** 2 + 0.4 * y, lambda x, y: (y**2 - 1) ** 2, -0.4, (-2, 2), (-2, 2))
    fit(module := Boxed(case, 0), 1)
    before, state = flat(module), torch.get_rng_state()
    found = multistart(module, starts=5, max_steps=80)
    assert flat(module).equal(before) and torch.get_rng_state().equal(state)
    assert [end.module.x.item() for end in found.solutions] == pytest.approx([-1, 1], abs=1e-4)
    assert [end.upper_loss for end in found.solutions] == pytest.approx([-0.4, 0.4])
    assert found.best is found.solutions[0].module and sum(end.runs for end in found.solutions) == 5
    assert "5 runs reached 2 local solutions" in str(found) and "x = -1\n" in str(found)


def test_a_point_where_g_has_a_lower_minimum_ranks_last_whatever_its_f():
    """f prefers the well at y = 1, and g the one at y = -1. Only the search of g can find that one."""
    module = Formula(lambda x, y: x**2 + (y - 1) ** 2, lambda x, y: (y**2 - 1) ** 2 + 0.5 * y + 0 * x, 0.5, 1.0)
    found = multistart(module, starts=1, max_steps=60)
    assert [(round(end.module.y.item()), end.undercut) for end in found.solutions] == [(-1, False), (1, True)]
    assert found.solutions[0].upper_loss > found.solutions[1].upper_loss and "ranks last" in str(found)


@pytest.mark.slow
def test_the_ends_undercut_each_other_where_the_annealing_misses(monkeypatch):
    monkeypatch.setattr("lightning_bilevel.restarts.search.anneal", lambda oracle, *_: oracle.y)
    found = multistart(Boxed(CASES["Mirrlees"], 0), starts=6, max_steps=80)
    assert [(end.module.y.item() > 0, end.undercut) for end in found.solutions] == [(False, False), (True, True)]


def test_without_a_certified_run_there_is_no_best():
    found = multistart(SineProblem(3, seed=0), starts=2, max_steps=2)
    assert not found.solutions and len(found.unsolved) == 2 and str(found).startswith("No run ended at a certified")
    with pytest.raises(BilevelError, match=r"No run ended at a certified solution.*not feasible"):
        _ = found.best


def test_a_start_outside_the_domain_is_counted_and_a_fault_of_all_starts_is_raised():
    module = Formula(lambda x, y: (y - 1) ** 2, lambda x, y: (y - x.log()) ** 2, 0.5, 0.0)
    found = multistart(module, starts=5, max_steps=80)
    assert found.best.x.item() == pytest.approx(math.e, rel=1e-4) and "not finite" in found.failures[0] in str(found)
    with pytest.raises(SetupError, match="not a scalar"):
        module.lower_loss = lambda batch: module.y.expand(2)
        multistart(module, starts=2)


@pytest.mark.parametrize("kind", ["DataModule", "pair", "loader"])
def test_it_takes_data_as_the_trainer_does(kind):
    data = regression_data(40)
    loaders = {level: torch.utils.data.DataLoader(getattr(data, level), 40) for level in ("upper", "lower")}
    given = {"DataModule": data, "pair": loaders, "loader": loaders["lower"]}[kind]
    (end,) = multistart(Regression(width=1), given, starts=1, max_steps=2).unsolved
    assert end.upper_loss == pytest.approx(
        end.module.upper_loss((data.lower if kind == "loader" else data.upper).tensors).item()
    )


class Frequency(BilevelLightningModule):
    def __init__(self):
        super().__init__()
        self.x, self.y = torch.nn.Parameter(torch.tensor(0.1)), torch.nn.Parameter(torch.tensor([0.5, 7.0]))

    def upper_parameters(self):
        return [self.x]

    def parameter_bounds(self):
        return [(self.x, 0, 1), (self.y, 0.1, 10)]

    def upper_loss(self, batch):
        return torch.nn.functional.mse_loss(self.y[0] * (self.y[1] * batch[0]).sin(), batch[1])

    def lower_loss(self, batch):
        return self.upper_loss(batch) + self.x * self.y[0] ** 2


@pytest.mark.slow
def test_a_nonconvex_fit_to_data_is_solved_in_full_and_in_silence(messages):
    """The training data have an amplitude of 2 and the validation data one of 1, so the best penalty is about ½."""
    times = torch.linspace(0, 4, 40)
    upper, lower = (torch.utils.data.TensorDataset(times, size * (2.7 * times).sin()) for size in (1, 2))
    found = multistart(Frequency(), BilevelDataModule(upper, lower, 40), starts=3, max_steps=300)
    assert found.best.y.tolist() == pytest.approx([1, 2.7], abs=0.03) and not messages.getvalue()


@pytest.mark.parametrize("seed", range(3))
def test_the_starts_fill_the_box_and_take_its_vertices(seed):
    module = Boxed(CASES["Lucchetti"], 0)
    first, *inside, a, b, c, d = (start.joined() for start in draw_starts(Problem(module), 16, seed))
    assert first.equal(flat(module))
    assert sorted(vertex.tolist() for vertex in (a, b, c, d)) == [[0, 0], [0, 1], [1, 0], [1, 1]]
    assert len({tuple((4 * point).floor().tolist()) for point in inside}) == 11


def test_without_bounds_the_starts_lie_around_the_module_s_own():
    x = torch.cat([start.x for start in draw_starts(Problem(Formula(torch.add, torch.mul, 10.0, 0.0)), 16, 0)])
    assert (x.min(), x.max()) == (-20, 40)


@pytest.mark.parametrize(
    ("module", "options", "message"),
    [
        (SineProblem(5000), {}, "up to 2,000 unknowns, and this module has 5,001"),
        (SineProblem(), {"starts": 0}, "`starts` got 0"),
        (torch.nn.Linear(1, 1), {}, "has no lower loss"),
    ],
)
def test_bad_input(module, options, message):
    with pytest.raises(SetupError, match=message):
        multistart(module, **options)


@pytest.mark.parametrize(("name", "starts"), [slow("Lucchetti", 16), slow("SMD4", 3)])
def test_an_optimum_that_a_single_start_does_not_reach(name, starts):
    found = multistart(Boxed(CASES[name], 0), starts=starts, max_steps=300)
    assert is_optimal(found.best) and all(is_local_solution(end.module) for end in found.solutions)
