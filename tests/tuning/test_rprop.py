"""The search alone, on functions that cost nothing."""

import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from lightning_bilevel.implicit import Scale
from lightning_bilevel.numerics.bracketing import Point, next_point
from lightning_bilevel.tuning.rprop import Observation, RpropSearch


def search(function, start, trainings, distort=lambda gradient: gradient):
    """The lowest value seen, and the search."""

    def trial(x):
        x = x.detach().requires_grad_()
        value = function(x)
        return Observation(x.detach(), value.item(), distort(torch.autograd.grad(value, x)[0]))

    ones = torch.ones(len(start), dtype=torch.float64)
    found = RpropSearch.start(Scale(ones, ones < 0, 0 * ones, ones, False), trial(torch.tensor(start).double()), 100.0)
    for _ in range(trainings - 1):
        found.observe(trial(found.scale.move(found.centre.x, found.propose().step)))
    return found.centre.loss, found


def valley(x):
    """Gentle on one side and steep on the other, as f is in the logarithm of a penalty. Its least value is 1."""
    return (x.exp() - x).mean()


@given(st.floats(-10, 4), st.floats(0.1, 1))
def test_slopes_that_are_too_small_still_lead_to_the_minimum(start, share):
    assert search(valley, [start], 8, lambda gradient: share * gradient)[0] < 1.01


@given(st.floats(-3, 2))
def test_the_values_overrule_a_slope_with_the_wrong_sign(start):
    assert search(valley, [start], 12, torch.neg)[0] < 1.1


@given(st.lists(st.floats(-5, 3), min_size=2, max_size=20))
def test_each_entry_finds_its_own_way_with_a_bounded_memory(start):
    least, found = search(valley, start, 12)
    assert least < 1.05
    assert len(found.near) <= 4


def test_a_minimum_is_not_taken_for_a_plateau_once_x_has_mattered():
    def trial(x, loss, slope):
        return Observation(torch.tensor([x]), loss, torch.tensor([slope]), weak=True)

    one = torch.ones(1)
    found = RpropSearch.start(Scale(one, one < 0, one, 0 * one, False), trial(0.0, 1.5, -0.2), 2.3)
    found.observe(trial(2.0, 1.0, -0.001))
    found.observe(trial(2.5, 1.02, -0.001))
    assert found.centre.loss == 1.0


def test_without_any_slope_both_sides_are_probed():
    assert search(lambda x: (x + 3).square().clamp_max(4).sum(), [0.0], 3)[0] < 4


@given(st.floats(0.15, 0.5), st.floats(0.1, 10))
def test_a_bracket_of_a_parabola_gives_its_vertex(vertex, bend):
    def point(at):
        return Point(at, bend * ((at - vertex) ** 2 - vertex**2), 2 * bend * (at - vertex))

    at, fall = next_point(point(0).slope, point(1.0), None if vertex > 0.3 else point(-1.0))
    assert at == pytest.approx(max(vertex, 0.2))
    assert bend * vertex**2 * 0.999 <= fall < bend * (1.6 * vertex**2 + 0.05)


def test_a_wide_bracket_promises_no_end():
    assert next_point(-0.01, Point(1.5, 0.08, 0.12), None) == (pytest.approx(0.525), math.inf)


def test_a_bracket_that_ends_in_a_divergence_is_halved():
    assert next_point(-1.0, Point(2.0, math.inf, math.inf), None) == (1.0, math.inf)


def test_moves_by_factors_keep_the_sign_and_can_be_undone():
    scales = Scale(torch.tensor([0.9, 0.5, 2.0]), torch.tensor([True, True, False]))
    x, step = torch.tensor([3.0, -0.1, 0.0]), torch.tensor([-9.0, 9.0, 1.0])
    moved = scales.move(x, step)
    assert moved.sign().tolist() == [1, -1, 1]
    torch.testing.assert_close(scales.between(x, moved), step)
