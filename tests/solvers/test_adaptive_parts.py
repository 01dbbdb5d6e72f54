"""The parts of the default solver, each alone on a problem whose answer is known."""

import math

import pytest
import torch

from lightning_bilevel.derivatives import Pair
from lightning_bilevel.implicit import Scale
from lightning_bilevel.numerics.statistics import Mean
from lightning_bilevel.solvers.adaptive.convexity import ConvexityTest
from lightning_bilevel.solvers.adaptive.coordinates import Coordinates
from lightning_bilevel.solvers.adaptive.double_loop import DoubleLoop
from lightning_bilevel.solvers.adaptive.feasibility import FeasibilityTest
from lightning_bilevel.solvers.adaptive.lagrangian import AugmentedLagrangian
from lightning_bilevel.solvers.adaptive.multiplier import Multiplier
from lightning_bilevel.solvers.adaptive.newton_loop import NewtonLoop
from lightning_bilevel.solvers.adaptive.reduced_gradient import ReducedGradient
from lightning_bilevel.solvers.adaptive.single_loop import SingleLoop
from lightning_bilevel.solvers.adaptive.warm_up import WarmUp
from lightning_bilevel.solvers.adaptive.watchdog import Watchdog
from lightning_bilevel.solvers.descent import Descent, NoiseTest
from tests.oracles import follow, one_oracle, oracles

CURVATURES = torch.tensor([1.0, 0.1, 0.01], dtype=torch.float64)


def scale(growth=0.0, effect=1.0, size=1.0):
    sizes, growths, effects = torch.tensor([[size], [growth], [effect]], dtype=torch.float64)
    return Scale(sizes, sizes < 0, growths, effects, provisional=False)


def test_descent_needs_about_the_root_of_the_condition_number():
    (module, steps), descent = oracles(lambda x, y: CURVATURES * (y - x) ** 2 / 2, y=[1, 1, 1], steps=200), Descent()
    for oracle in steps:
        lower = oracle.lower(products=True)
        assert descent.accept(oracle, lower, noisy=False)
        descent.curvature.follow(oracle, lower, noisy=False)
        module.y.data, _ = descent.step(oracle, lower, lower.y, noisy=False)
    assert descent.curvature.norm == pytest.approx(1, rel=1e-2)
    assert module.y.abs().max() < 1e-5  # Plain steps would leave 0.2.


@pytest.mark.parametrize("floor", [0.0, 0.1])
def test_the_multiplier_solves_the_damped_system(floor):
    oracle, d = one_oracle(), torch.ones(3, dtype=torch.float64)
    multiplier = Multiplier(0 * d)
    for _ in range(300):
        multiplier.step(oracle, d, CURVATURES * multiplier.value, 1.0, 0.8, floor, noisy=False)
    torch.testing.assert_close(multiplier.value, -d / (CURVATURES + floor), rtol=1e-5, atol=0)


def test_the_multiplier_stays_bounded_where_h_is_indefinite():
    oracle, d = one_oracle(), torch.ones(3, dtype=torch.float64)
    multiplier = Multiplier(0 * d)
    for _ in range(300):
        multiplier.step(oracle, d, (CURVATURES - 0.05) * multiplier.value, 1.0, 0.8, 0.0, noisy=False)
    assert multiplier.damping > 0.04
    assert multiplier.value.norm() < 100


@pytest.mark.parametrize(("in_upper", "in_lower"), [(0, 0), (1, 0), (0, 1)])
def test_noise_is_found_in_the_level_that_has_it(in_upper, in_lower):
    def noise(amount):
        return 1 + amount * torch.rand(())

    _, steps = oracles(lambda x, y: noise(in_lower) * follow(x, y), upper=lambda x, y: noise(in_upper) * y, steps=2)
    test = NoiseTest()
    for oracle in steps:
        test.update(oracle, with_upper=True)
    assert (test.in_lower, test.in_either) == (in_lower, in_upper or in_lower)


@pytest.mark.parametrize(("least", "convex"), [(0.0, True), (-0.1, False)])
def test_convexity(least, convex):
    test = ConvexityTest()
    test.update(one_oracle(lambda x, y: torch.tensor([1.0, 0.5, least]) * y**2, y=[1, 1, 1]))
    assert test.convex is convex


@pytest.mark.parametrize(("offset", "lost"), [(0.0, False), (1.0, True)])
def test_noise_cancels_in_the_feasibility_and_a_real_gradient_does_not(offset, lost):
    test = FeasibilityTest()
    for step, v in enumerate(torch.randn(500, 20) + offset):
        test.value = test.average(v, v.norm().item(), step, noisy=True).norm().item()
    assert test.is_lost(0.01, step) == lost


def test_the_ball_is_about_the_start_and_never_excludes_the_present_x():
    oracle, coordinates = one_oracle(x=[1.0] * 4), Coordinates(scale(size=2.0))
    coordinates.decide(oracle, True)
    assert coordinates.move(oracle, torch.full((4,), 100.0)).tolist() == pytest.approx([6.0] * 4)
    coordinates.centre = oracle.x - 50
    assert coordinates.move(oracle, torch.ones(4)).tolist() == pytest.approx([1.0] * 4)


@pytest.mark.parametrize(
    ("move", "effect", "level", "rejected"),
    [(1.0, 1.0, 1.3, True), (1.0, 1.0, 1.1, False), (0.0, 1.0, 1.3, False), (1.0, 1e-3, 1.3, False)],
    ids=["a rise", "a small rise", "x has not moved", "x is too weak to matter"],
)
def test_the_watchdog_blames_x_only_for_what_it_can_have_done(move, effect, level, rejected):
    oracle = one_oracle()
    watchdog = Watchdog(kept=[oracle.x - move, oracle.y], level=Mean(1, 1.0))
    assert watchdog.rejects(oracle, Mean(1, level), scale(1.0, effect)) is rejected


@pytest.mark.parametrize(("gap", "stale"), [(0.0, False), (1.0, True)])
def test_the_warm_up_notices_stale_running_statistics(gap, stale):
    oracle, warm_up = one_oracle(steps=1000), WarmUp()
    oracle.clock = 200
    warm_up.observe(oracle, Watchdog(first_loss=2.0), Mean(1, 1.0), gap)
    assert warm_up.stale is stale


@pytest.mark.parametrize(("y", "level", "restarted"), [(0.01, 2.0, True), (0.01, 1.0, False), (1.0, 2.0, False)])
def test_a_y_that_has_collapsed_and_learned_nothing_starts_again(y, level, restarted):
    oracle = one_oracle(lambda x, y: x.exp() * y**2, y=y, steps=1000)
    watchdog = Watchdog(start=[oracle.x, torch.ones_like(oracle.y)], first_loss=2.0)
    restart = WarmUp(previous=2.0).restart(oracle, watchdog, Mean(1, level), Descent(peak_norm=1.0))
    assert (restart and restart.joined().tolist()) == (pytest.approx([-2 * math.log(2.5), 1]) if restarted else None)


def steer(rule, loss, gradient, units=None):
    """Feed a rule f and the hypergradient as functions of x and the step, with a y that keeps up."""
    module, steps = oracles(steps=1000)
    watchdog, path, units = Watchdog(), [], units or scale()
    for oracle in steps:
        level = watchdog.observe(oracle, float(loss(oracle.x, oracle.clock)), 1.0)
        if not watchdog.kept:  # As in the solver, x waits for the first window.
            path.append(oracle.x)
            if level:
                watchdog.keep(oracle, level, units)
        elif level and watchdog.rejects(oracle, level, units):
            rule.reject(oracle)
            path.append(watchdog.go_back(oracle).x)
        else:
            step = rule.step(oracle, gradient(oracle.x) if rule.wants_hypergradient else None, level, watchdog, units)
            path.append(oracle.x if step is None else oracle.x + step)
        module.x.data = path[-1].clone()
    return torch.stack(path)


@pytest.mark.parametrize("rule", [DoubleLoop, SingleLoop])
def test_a_rule_finds_a_minimum_in_limited_steps(rule):
    path = steer(rule(), lambda x, _: (x - 3) ** 2, lambda x: 2 * (x - 3))
    assert path[-1].item() == pytest.approx(3, abs=0.1)
    assert path.diff(dim=0).abs().max() < 1.5


@pytest.mark.parametrize("noise", [0.0, 0.3])
@pytest.mark.parametrize("rule", [DoubleLoop, SingleLoop])
def test_f_overrules_a_hypergradient_that_is_wrong(rule, noise):
    path = steer(rule(), lambda x, _: 1 + x**2 + noise * torch.randn(()), lambda x: -torch.ones_like(x))
    assert 0.3 < path.max() < 1.5
    assert path[-1] < 1


@pytest.mark.parametrize(("growth", "far"), [(1.0, True), (-1.0, False)])
def test_a_tiny_hypergradient_moves_x_far_only_towards_a_stronger_effect(growth, far):
    path = steer(DoubleLoop(), lambda *_: 1.0, lambda x: torch.full_like(x, -1e-4), scale(growth))
    assert path[-1] > 10 if far else 0 < path[-1] < 0.01


@pytest.mark.parametrize(("rise", "stronger"), [(1e-3, True), (0.0, False)])
def test_a_weak_x_grows_when_y_overfits_whatever_its_hypergradient_says(rise, stronger):
    path = steer(DoubleLoop(), lambda _, k: 1 + rise * k, lambda x: torch.full_like(x, 1e-6), scale(1.0, 1e-3))
    assert (path[-1] > 1) == stronger


def test_the_newton_loop_takes_few_rounds():
    module, steps = oracles(x=[0.0] * 60, y=[5.0] * 60, upper=lambda x, y: (y - torch.arange(60) / 20) ** 2, steps=30)
    loop, watchdog, coordinates = NewtonLoop(), Watchdog(), Coordinates()
    for oracle in steps:
        watchdog.observe(oracle, 0.0, 0.0)
        loop.next_round, oracle.horizon = 0, None  # A round at every step, to the last.
        module.x.data, module.y.data = (part.clone() for part in loop.solve(oracle, watchdog, coordinates, 10.0))
    torch.testing.assert_close(module.x.data.float(), torch.arange(60) / 20, rtol=0, atol=0.02)
    assert loop.settled


@pytest.mark.parametrize("method", [ReducedGradient, AugmentedLagrangian])
def test_a_finishing_method_finds_the_point_and_its_multiplier_through_feasible_points(method):
    _, steps = oracles(y=0.0, upper=lambda x, y: (y - 3) ** 2 + (x - 1) ** 2, steps=150)
    method, point, loss = method(), Pair(*torch.zeros(2, 1, dtype=torch.float64)), 10.0
    for oracle in steps:
        if not method.done and (found := method.step(oracle, point, loss, False)):
            assert found.loss < loss
            assert found.lower.feasibility < 1e-12
            point, loss = found.lower.point, found.loss
    assert method.done
    assert [*point.joined().tolist(), method.multiplier.item()] == pytest.approx([2, 2, 2], abs=1e-6)
