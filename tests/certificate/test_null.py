"""Points whose true verdict is known, in any units and at any offset."""

import math

import pytest
import torch
from hypothesis import example, given, settings
from hypothesis import strategies as st

from benchmarks.solvers.hard import Formula
from lightning_bilevel import L1, AdaptiveTPHSD, certify
from tests.support import fit, slow
from tests.tuning_support import TRAIN, VALIDATION, exact_loss


def follow(x, y):
    return (y - x) ** 2


def ridge(log_decay, error=0.0):
    (inputs, targets), (held, wanted) = TRAIN, VALIDATION
    y = torch.linalg.solve(inputs.T @ inputs / 30 + math.exp(log_decay) * torch.eye(16), inputs.T @ targets / 30)
    return (
        lambda x, y: (held.to(y) @ y - wanted.to(y)).square().mean(),
        lambda x, y: (inputs.to(y) @ y - targets.to(y)).square().mean() + x.exp() * y.square().sum(),
        log_decay,
        y + error,
    )


def best_log_decay():
    x = torch.zeros((), dtype=torch.float64)
    slope = torch.func.grad(lambda x: exact_loss(x.exp()))
    for _ in range(20):
        x = x - (slope(x) / torch.func.grad(slope)(x).abs()).clamp(-0.5, 0.5)
    return x.item()


def turned(y):
    return y[0] + 0.5 * y[1], y[1] - 0.5 * y[0]


def on_a_floor(slope, curvature):
    """y is at its lower bound of 1, where g has these derivatives, beside an entry that the bound holds firmly."""

    def lower(x, y):
        return slope * (y[0] - 1) + curvature * (y[0] - 1) ** 2 / 2 + y[1] ** 2

    return lambda x, y: x**2, lower, 0.0, [1.0, 1.0], None, None, (1.0, 9.0)


BEST, ORIGIN = best_log_decay(), [0.0, 0.0]
MINIMA = {
    "ridge": ridge(BEST),
    "a bowl at zero": (lambda x, y: x**2 + y**2, follow, 0.0, 0.0),
    "a kink": (lambda x, y: x.abs() + 0.5 * y, follow, 0.0, 0.0),
    "a quartic f": (lambda x, y: turned(y)[0] ** 2 + turned(y)[1] ** 4, follow, ORIGIN, ORIGIN),
    "a quartic g": (lambda x, y: x**2 + y**2, lambda x, y: (y - x) ** 4, 0.0, 0.0),
    "the higher of two wells": (lambda x, y: y**4 / 4 + y**3 / 3 - y**2, follow, 1.0, 1.0),
    "a free y": (lambda x, y: (x - 1) ** 2 + (y[1] - 2) ** 2, lambda x, y: follow(x, y[0]), 1.0, [1.0, 2.0]),
    "on a bound": (lambda x, y: -(y**2), follow, 1.0, 1.0, (0.0, 1.0)),
    "under an L1 term": (lambda x, y: (y - 1) ** 2, follow, 1.5, 1.0, None, 1.0),
    "a convex g that a bound hardly holds": on_a_floor(1e-13, 1.0),
    "a concave g that a bound holds firmly": on_a_floor(1.0, -1.0),
}
OTHERS = {
    "too weak a ridge": ridge(BEST - 0.5),
    "too strong a ridge": ridge(BEST + 2),
    "an untrained ridge": ridge(BEST, 0.02),
    "no ridge": ridge(-50),
    "a crushed ridge": ridge(20),
    "a slope": (lambda x, y: (y - 0.3) ** 2, follow, 0.0, 0.0),
    "a hump": (lambda x, y: (y**2 - 1) ** 2, follow, 0.0, 0.0),
    "a peak": (lambda x, y: -y.abs(), follow, 0.0, 0.0),
    "an inflection": (lambda x, y: y**3, follow, 0.0, 0.0),
    "a saddle": (lambda x, y: y.square().sum() + 2.5 * y[0] * y[1], follow, ORIGIN, ORIGIN),
    "a quartic saddle": (lambda x, y: turned(y)[0] ** 2 - turned(y)[1] ** 4, follow, ORIGIN, ORIGIN),
    "a saddle in 40 entries": (lambda x, y: y[1:].square().sum() - 0.1 * y[0] ** 2, follow, [0.0] * 40, [0.0] * 40),
    "a free y on a hump": (lambda x, y: x**2 + y[1].cos(), lambda x, y: follow(x, y[0]), 0.0, ORIGIN),
    "a quartic maximum of g": (lambda x, y: x**2 + y**2, lambda x, y: -((y - x) ** 4), 0.0, 0.0),
    "a quartic saddle of g": (lambda x, y: x**2, lambda x, y: (y[0] - x) ** 4 - y[1] ** 4 / 9, 0.0, ORIGIN),
    "a maximum on a bound": (lambda x, y: -(y**2), follow, 0.0, 0.0, (0.0, 1.0)),
    "a plateau on a bound": (*ridge(50), (-50.0, 50.0)),
    "a plateau under an L1 term": (lambda x, y: (y - 1) ** 2, follow, 0.1, 0.0, None, 1.0),
    "a concave g that a bound hardly holds": on_a_floor(1e-13, -1.0),
}


class InUnits(Formula):
    """`units` multiply f, g, x and y, after `offsets` have been added to them."""

    def __init__(self, case, units=(1.0,) * 4, offsets=(0.0,) * 4):
        upper, lower, x, y, self.box, self.strength, self.y_box = (*case, None, None, None)[:7]
        offsets = (*offsets[:3], 0.0) if self.strength else offsets
        self.units, self.offsets = units, offsets

        def loss(own, index):
            return lambda x, y: (
                units[index] * (own(x / units[2] - offsets[2], y / units[3] - offsets[3]).sum() + offsets[index])
            )

        x, y = (units[i] * (torch.as_tensor(v, dtype=torch.float64) + offsets[i]) for i, v in ((2, x), (3, y)))
        super().__init__(loss(upper, 0), loss(lower, 1), x, y)

    def parameter_bounds(self):
        boxes = ((self.x, self.box, 2), (self.y, self.y_box, 3))
        return [(p, *(self.units[i] * (end + self.offsets[i]) for end in box)) for p, box, i in boxes if box]

    def proximal_terms(self):
        return [L1(self.y, self.strength * self.units[1] / self.units[3])] if self.strength else []


UNITS = st.tuples(*[st.integers(-6, 6).map(lambda power: 10.0**power)] * 4)
OFFSETS = st.tuples(*[st.sampled_from([0.0, 3.0, -40.0])] * 4)


def assert_verdict(name, units, offsets=(0.0,) * 4, dtype=torch.float64):
    found = certify(InUnits((MINIMA | OTHERS)[name], units, offsets).to(dtype))
    assert found.verdict.startswith("Solved" if name in MINIMA else "Not solved"), found


@pytest.mark.parametrize("name", [slow(name) if "quartic" in name else name for name in (*MINIMA, *OTHERS)])
def test_only_a_local_minimum_is_solved(name):
    assert_verdict(name, (1e-6, 1e6, 1e-6, 1e6))
    assert_verdict(name, (1e-3, 1e3, 1e2, 1e-3), dtype=torch.float32)


@pytest.mark.slow
@pytest.mark.parametrize("name", [*MINIMA, *OTHERS])
@settings(max_examples=8)
@example(units=(1e6, 1e-6, 1e6, 1e-6), offsets=(0.0,) * 4)
@example(units=(1.0,) * 4, offsets=(0.0, 0.0, 0.0, -40.0))
@given(units=UNITS, offsets=OFFSETS)
def test_the_same_in_any_units_and_at_any_offset(name, units, offsets):
    assert_verdict(name, units, offsets)


def test_a_maximum_is_named():
    found = certify(InUnits(OTHERS["a hump"]))
    assert found.stationary and found.fall > 0
    assert "a saddle or a maximum of the upper loss" in found.verdict


@pytest.mark.parametrize(
    ("case", "least"),
    [
        (OTHERS["a hump"], 0.0),
        ((lambda x, y: (y[0] * y[1] + 1) ** 2 + (y[0] + y[1]) ** 2, follow, ORIGIN, ORIGIN), 0.0),
        ((lambda x, y: (y**2 - 1) ** 2, follow, [0.0] * 20, [0.0] * 20), 0.0),
        ((lambda x, y: (y.square().mean() - 1) ** 2, follow, [0.0] * 400, [0.0] * 400), 0.0),
        (OTHERS["a free y on a hump"], -1.0),
        (OTHERS["a maximum on a bound"], -1.0),
        (OTHERS["a plateau under an L1 term"], 0.0),
        (OTHERS["no ridge"], exact_loss(math.exp(BEST)).item()),
        (OTHERS["a crushed ridge"], exact_loss(math.exp(BEST)).item()),
        ((lambda x, y: x**2, lambda x, y: (y - x) ** 6 - (y - x) ** 4, 0.0, 0.0), 0.0),
    ],
)
def test_a_fit_leaves_such_a_start(case, least):
    module = InUnits(case)
    module.solver = AdaptiveTPHSD(select_minimum=case is OTHERS["a free y on a hump"])
    fit(module, 200)
    assert module.upper_loss(None).item() == pytest.approx(least, abs=1e-6)
    assert certify(module).solved
