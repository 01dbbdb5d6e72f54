"""The parts of the default solver, each alone on a problem whose answer is known."""

import math

import pytest
import torch

from benchmarks.solvers.hard import Formula
from lightning_bilevel.derivatives import Oracle, Problem
from lightning_bilevel.derivatives.batches import Part
from lightning_bilevel.numerics.statistics import Mean
from lightning_bilevel.solvers.adaptive.cold_start import ColdStart
from lightning_bilevel.solvers.adaptive.descent import Descent
from lightning_bilevel.solvers.adaptive.divergence import DivergenceTest, Explosion
from lightning_bilevel.solvers.adaptive.double_loop import DoubleLoop
from lightning_bilevel.solvers.adaptive.lagrangian import Lagrangian
from lightning_bilevel.solvers.adaptive.multiplier import Multiplier
from lightning_bilevel.solvers.adaptive.regime import DETERMINISTIC, STOCHASTIC, NoiseTest
from lightning_bilevel.solvers.adaptive.restoration import restore
from lightning_bilevel.solvers.adaptive.restraint import Restraint
from lightning_bilevel.solvers.adaptive.single_loop import SingleLoop
from lightning_bilevel.solvers.adaptive.switching import FeasibilityTest
from lightning_bilevel.solvers.adaptive.units import measure_unit
from lightning_bilevel.solvers.adaptive.upper import Evidence
from lightning_bilevel.solvers.adaptive.watchdog import Watchdog

CURVATURES = torch.tensor([1.0, 0.1, 0.01], dtype=torch.float64)
PARTS = {"upper": [Part(None, 1.0)], "lower": [Part(None, 1.0)]}


def follow(x, y):
    return (y - x) ** 2 / 2


def oracles(lower=follow, x=0.0, y=1.0, upper=lambda x, y: x.sum() + y.sum(), steps=1):
    """The module, and an oracle for each step."""
    module = Formula(upper, lower, x, y)
    problem = Problem(module)
    return module, (Oracle(problem, PARTS, clock=clock, horizon=steps) for clock in range(steps))


def one_oracle(*arguments, **options):
    return next(oracles(*arguments, **options)[1])


def test_descent_needs_about_the_root_of_the_condition_number():
    (module, steps), descent = oracles(lambda x, y: CURVATURES * (y - x) ** 2 / 2, y=[1, 1, 1], steps=200), Descent()
    for oracle in steps:
        lower = oracle.lower(products=True)
        descent.observe(oracle, lower, DETERMINISTIC)
        module.y.data = descent.step(oracle, lower, lower.y, DETERMINISTIC)
    assert descent.curvature.norm == pytest.approx(1, rel=1e-2)
    assert module.y.abs().max() < 1e-5  # Plain steps would leave 0.2.


@pytest.mark.parametrize("floor", [0.0, 0.1])
def test_the_multiplier_solves_the_damped_system(floor):
    oracle, d = one_oracle(), torch.ones(3, dtype=torch.float64)
    multiplier = Multiplier(0 * d)
    for _ in range(300):
        multiplier.step(oracle, d, CURVATURES * multiplier.value, 1.0, 0.8, floor, DETERMINISTIC)
    torch.testing.assert_close(multiplier.value, -d / (CURVATURES + floor), rtol=1e-5, atol=0)


def test_the_multiplier_stays_bounded_where_h_is_indefinite():
    oracle, d = one_oracle(), torch.ones(3, dtype=torch.float64)
    multiplier = Multiplier(0 * d)
    for _ in range(300):
        multiplier.step(oracle, d, (CURVATURES - 0.05) * multiplier.value, 1.0, 0.8, 0.0, DETERMINISTIC)
    assert multiplier.damping > 0.04
    assert multiplier.value.norm() < 100


@pytest.mark.parametrize(
    ("weigh", "x", "size", "growth"),
    [
        (torch.exp, -12.0, math.log(2.5), 1),
        (lambda x: (-10 * x).exp(), 0.3, math.log(2.5) / 10, -1),
        (torch.sigmoid, 0.0, 2 * math.acosh(2.5**0.5), 0),
        (torch.square, -0.003, 0.6 * 0.003, -1),
        (lambda x: x, 40.0, 0.6 * 40, 1),
    ],
    ids=["logarithm", "steep", "logit", "root", "coefficient"],
)
def test_the_unit_of_x(weigh, x, size, growth):
    oracle = one_oracle(lambda x, y: weigh(x) * y**2, x)
    unit = measure_unit(oracle, oracle.origin, torch.ones_like(oracle.x), peak_slope=1.0)
    assert (unit.size, unit.growth) == (pytest.approx(size, rel=0.3), growth)


@pytest.mark.parametrize(("in_upper", "in_lower"), [(0, 0), (1, 0), (0, 1)])
def test_noise_is_found_in_the_level_that_has_it(in_upper, in_lower):
    def noise(amount):
        return 1 + amount * torch.rand(())

    _, steps = oracles(lambda x, y: noise(in_lower) * follow(x, y), upper=lambda x, y: noise(in_upper) * y, steps=2)
    test = NoiseTest()
    for oracle in steps:
        test.update(oracle, with_upper=True)
    assert (test.lower.noisy, test.upper.noisy) == (in_lower, in_upper or in_lower)


def test_noise_cancels_in_the_feasibility_and_a_real_slope_does_not():
    for offset, lost in ((0.0, False), (1.0, True)):
        test = FeasibilityTest()
        for step, v in enumerate(torch.randn(500, 20) + offset):
            feasibility = test.measure(v, step, noisy=True).item()
            test.observe(v.norm().item(), step)
        assert test.is_lost(feasibility, 0.01, step) == lost


def test_an_explosion_takes_both_f_and_the_slope_or_else_the_size():
    test = DivergenceTest()
    for figures in ((1.0, 1.0, 1.0), (1e7, 1.0, 1e4), (1.0, 1e7, 1.0)):
        test.check(*figures)
    for figures in ((1e7, 1e3, 1e4), (1.0, 1.0, 1e10)):
        with pytest.raises(Explosion):
            test.check(*figures)


def test_the_ball_is_about_the_start_and_never_excludes_the_present_x():
    oracle, restraint = one_oracle(x=[1.0] * 4), Restraint()
    restraint.decide(oracle, True)
    assert restraint.confine(oracle, oracle.x + 100, 2.0).tolist() == pytest.approx([6.0] * 4)
    assert torch.equal(Restraint(1.0, oracle.x - 50).confine(oracle, oracle.x, 2.0), oracle.x)


def test_restoration_finds_the_minimum_leaves_a_free_part_and_sees_a_maximum():
    oracle = one_oracle(lambda x, y: torch.cosh(y[0] - x), x=2.0, y=[0.0, 7.0])
    found = restore(oracle, oracle.origin)
    assert found.point.y.tolist() == pytest.approx([2, 7], abs=1e-5)
    assert (found.loss, found.escape) == (pytest.approx(11, abs=1e-5), None)
    oracle = one_oracle(lambda x, y: torch.cos(y - x), y=0.0)
    assert restore(oracle, oracle.origin).escape.y < 0  # The side that f prefers.


def test_the_lagrangian_finds_the_point_and_its_multiplier():
    module, steps = oracles(upper=lambda x, y: (y - 3) ** 2 + (x - 1) ** 2, steps=60)
    lagrangian = Lagrangian(torch.zeros(1, dtype=torch.float64), 10.0, 1e6, funnel=10.0, stride=0.1)
    for oracle in steps:
        module.x.data, module.y.data = (part.clone() for part in lagrangian.step(oracle, 1e-14).point)
    assert [module.x.item(), module.y.item(), lagrangian.multiplier.item()] == pytest.approx([2, 2, 2], abs=1e-6)


def steer(rule, loss, slope, x, regime=DETERMINISTIC):
    """Feed a rule f and the hypergradient as functions of x, with a y that keeps up. Return x at each step."""
    module, steps = oracles(lambda x, y: x.exp().sum() * y**2, x, steps=1000)
    watchdog, path = Watchdog(), []
    for oracle in steps:
        gradient = slope(oracle.x) if rule.wants_hypergradient else None
        seen = Evidence(float(loss(oracle.x)), gradient, 0.0, 1.0, regime, regime, 1.0)
        path.append(rule.step(oracle, seen, watchdog).x)
        module.x.data = path[-1].clone()
    return torch.stack(path)


RULES = {
    "double": lambda: DoubleLoop.start(torch.zeros(1, dtype=torch.float64)),
    "single": lambda: SingleLoop(ColdStart(allowed=False)),
}


@pytest.mark.parametrize("name", RULES)
def test_a_rule_finds_a_minimum_in_limited_steps(name):
    path = steer(RULES[name](), lambda x: (x - 3) ** 2, lambda x: 2 * (x - 3), 0.0)
    assert path[-1].item() == pytest.approx(3, abs=0.1)
    assert path.diff(dim=0).abs().max() < 1.5


@pytest.mark.parametrize("noise", [0.0, 0.3])
@pytest.mark.parametrize("name", RULES)
def test_f_overrules_a_hypergradient_that_is_wrong(name, noise):
    regime = STOCHASTIC if noise else DETERMINISTIC
    path = steer(
        RULES[name](), lambda x: 1 + x**2 + noise * torch.randn(()), lambda x: -torch.ones_like(x), 0.0, regime
    )
    assert 0.3 < path.max() < 1.5
    assert path[-1] < 1


def test_agreeing_slopes_alone_do_not_lengthen_a_step():
    first = iter([5.0])
    path = steer(RULES["double"](), lambda x: next(first, 1.0), lambda x: -torch.ones_like(x), 0.0)
    assert path.diff(dim=0).abs().max() == pytest.approx(math.log(2.5), rel=0.05)


@pytest.mark.parametrize(("cold", "again", "back"), [(1.0, False, False), (1.2, True, False), (9.0, False, True)])
def test_restarts_go_on_only_while_a_fresh_y_is_somewhat_worse(cold, again, back):
    oracle, start = one_oracle(steps=1000), ColdStart(allowed=True, began=150)
    oracle.clock = 200
    watchdog = Watchdog(first=2.0, least=1.0, point=list(oracle.origin), level=Mean(1, 1.0))
    move = start.wait(oracle, watchdog, Mean(1, cold), Mean(1, cold))
    assert (start.waiting, start.allowed, move is not None) == (False, again, back)
