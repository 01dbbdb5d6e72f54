"""`measure_scale` on effects whose units are known."""

import math

import pytest
import torch

from lightning_bilevel.derivatives import Oracle
from lightning_bilevel.implicit import measure_scale
from tests.oracles import one_oracle

UNIT = math.log(2.5)
KINDS = {
    "logarithm": (torch.exp, -12.0, UNIT, False, 1),
    "logarithm near zero": (torch.exp, -0.25, UNIT, False, 1),
    "steep": (lambda x: (-10 * x).exp(), 0.3, UNIT / 10, False, -1),
    "logit": (torch.sigmoid, 0.0, 2 * math.acosh(2.5**0.5), False, 0),
    "root": (torch.square, -0.003, UNIT / 2, True, -1),
    "coefficient": (lambda x: x, 40.0, UNIT, True, 1),
    "inverse": (torch.reciprocal, 5.0, UNIT, True, -1),
}


def scale_of(lower, x, y, first_norm=1.0):
    oracle = one_oracle(lower, x, y)
    return measure_scale(oracle, oracle.origin, first_norm)


@pytest.mark.parametrize("names", [[name] for name in KINDS] + [list(KINDS)], ids=[*KINDS, "all together"])
def test_the_unit_of_each_kind(names):
    weighs, starts, sizes, by_factors, growth = map(list, zip(*map(KINDS.get, names), strict=True))
    scale = scale_of(lambda x, y: sum(w(x[i]) * y[i] ** 2 for i, w in enumerate(weighs)), starts, [1.0] * len(names))
    assert scale.sizes.tolist() == pytest.approx(sizes, rel=0.3)
    assert (scale.by_factors.tolist(), scale.growth.tolist()) == (by_factors, growth)


def test_a_shift_of_y_may_cross_zero_and_is_as_long_as_y_has_come():
    scale = scale_of(lambda x, y: (y - x) ** 2 / 2, 0.01, 3.0, first_norm=5.0)
    assert (scale.sizes.item(), scale.by_factors.item(), scale.growth.item()) == (pytest.approx(3.0), False, 0)


@pytest.mark.parametrize("x", [[0.0, 0.0], [0.0, 1e-7, 0.9, 1.8, 2.7], [9.0, 9.0, -20.0]])
def test_logits_under_a_softmax_get_one_moderate_unit(x):
    scale = scale_of(lambda x, y: x.softmax(0) * (y - torch.arange(len(x)) - 2) ** 2, x, [1.0] * len(x))
    assert 0.2 < scale.sizes.min() <= scale.sizes.max() < 3
    assert not scale.by_factors.any()


def test_a_penalty_is_weak_until_it_changes_v():
    assert [scale_of(lambda x, y: x.exp() * y**2, x, 1.0).is_weak for x in (-6.0, -2.0)] == [True, False]


def test_the_cost_does_not_grow_with_the_entries(monkeypatch):
    calls, product = [], Oracle.product
    monkeypatch.setattr(Oracle, "product", lambda *arguments: calls.append(1) or product(*arguments))
    counts = []
    for entries in (4, 40, 4000):
        calls.clear()
        scale = scale_of(lambda x, y: x.exp() * y**2, [-5.0] * entries, [1.0] * entries)
        assert (scale.growth == 1).all()
        counts.append(len(calls))
    assert counts[2] <= counts[1] == counts[0] < 10
