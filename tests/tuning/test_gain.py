"""The verdict on a gain, on scores whose truth is known."""

import math

import numpy as np
import pytest
from scipy.stats import ttest_ind

from lightning_bilevel.tuning.gain import Gain


def verdicts(effect, seeds, mode="min", searched=0):
    """With `searched`, the first score of the new values is the luckiest of so many."""
    generator = np.random.default_rng(0)
    for _ in range(1000):
        scale, shift = 10 ** generator.uniform(-6, 6), generator.uniform(-100, 100)
        before, after = generator.normal(size=(2, seeds))
        after[0] = generator.normal(size=searched).min() if searched else after[0]
        before, after = (tuple(scale * (scores + shift)) for scores in (before, after - effect))
        yield Gain(before, after, mode=mode, chosen=bool(searched)).helped


@pytest.mark.parametrize(("seeds", "searched"), [(2, 0), (5, 0), (2, 8)])
def test_noise_is_taken_for_a_gain_one_time_in_twenty(seeds, searched):
    assert 0.01 < np.mean(list(verdicts(0, seeds, searched=searched))) < 0.07


def test_a_clear_gain_is_seen_and_only_in_its_own_direction():
    assert np.mean(list(verdicts(10, 2, searched=8))) > 0.98
    assert not any(verdicts(10, 2, mode="max"))


def test_it_is_student_s_test():
    for before, after in np.random.default_rng(1).normal([[0.0], [-1.0]], size=(50, 2, 3)):
        assert Gain(tuple(before), tuple(after)).helped == (ttest_ind(before, after, alternative="greater")[1] < 0.05)


def test_a_failure_on_the_other_seed_is_no_gain():
    assert not Gain((1.0, 1.1), (0.5, math.inf), chosen=1).helped
    assert Gain((math.inf, math.inf), (0.5, 0.6), chosen=1).helped
    assert not Gain((math.inf, math.inf), (0.5, math.inf), chosen=1).helped
