"""The verdict on a gain, on scores whose truth is known."""

import math

import numpy as np
import pytest
from scipy.stats import ttest_1samp

from lightning_bilevel.gain import Wording, measure_gain

WORDING = Wording(more_seeds="More seeds.", more_rows="More rows.")


def gain(before, after, mode="min", **options):
    return measure_gain(before, after, "the loss", mode, WORDING, **options)


def simulated(effect, seed_noise, row_noise, mode="min"):
    """Three seeds and ten folds. Both recipes share a noise that is larger than the effect, and any units."""
    generator = np.random.default_rng(0)
    for _ in range(300):
        shared, unit = 100 + 5 * generator.normal(size=(3, 10)), 10 ** generator.uniform(-6, 6)
        own = seed_noise * generator.normal(size=(3, 1)) + row_noise * generator.normal(size=10)
        yield gain(unit * shared, unit * (shared + own - effect), mode), unit * effect


@pytest.mark.parametrize("noises", [(1, 0), (0, 1), (1, 2)])
def test_either_noise_is_taken_for_a_gain_one_time_in_twenty_and_the_interval_covers(noises):
    found = [one for one, _ in simulated(0, *noises)]
    assert 0.02 < np.mean([one.helped is True for one in found]) < 0.08
    assert 0.85 < np.mean([one.interval[0] < 0 < one.interval[1] for one in found]) < 0.95


def test_a_clear_gain_is_seen_and_only_in_its_own_direction():
    assert np.mean([one.helped is True for one, _ in simulated(5, 1, 2)]) > 0.98
    assert np.mean([one.harmed and one.helped is False for one, _ in simulated(5, 1, 2, "max")]) > 0.98


def test_without_noise_between_seeds_it_is_the_paired_t_test():
    before, after = np.random.default_rng(1).normal(10, size=(2, 12))
    assert gain([before] * 2, [after] * 2).interval == pytest.approx(
        ttest_1samp(before - after, 0).confidence_interval(0.9)
    )


def test_a_wide_interval_is_no_answer_and_the_advice_names_the_larger_noise():
    unstable, few = gain([[1, 1], [1000, 1000]], [[0.001] * 2] * 2), gain([[1, 2, 1]] * 2, [[2, 1, 0]] * 2)
    assert (unstable.helped, few.helped) == (None, None)
    assert str(unstable).endswith("More seeds.") and str(few).endswith("More rows.")
    assert gain([[1, 2, 1]] * 2, [[1.001, 1.999, 1]] * 2).helped is False


def test_rows_in_doubt_give_no_yes():
    assert gain([[2, 2]] * 2, [[1, 1]] * 2).helped
    assert gain([[2, 2]] * 2, [[1, 1]] * 2, doubt="They were seen.").helped is None
    assert gain([[1, 1]] * 2, [[2, 2]] * 2, doubt="They were seen.").helped is False
    assert gain([[1]] * 2, [[2]] * 2, doubt="They are one.").helped is None


def test_a_training_that_diverges():
    lost, sound = [math.inf], [1.0, 1.1]
    assert gain([sound, sound], [sound, lost]).helped is False
    assert gain([lost, lost], [sound, sound]).helped is True
    assert gain([sound, lost], [sound, sound]).helped is None
    assert gain([lost, lost], [lost, sound], "max").helped is None
