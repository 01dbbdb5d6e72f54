"""The draws follow the weights."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from lightning_bilevel import SetupError, WeightedSampler
from lightning_bilevel.weighing.sampler import Draws


@given(st.lists(st.floats(0, 50), min_size=1, max_size=30).filter(lambda weights: sum(weights) > 1e-6))
def test_an_epoch_keeps_its_length_and_each_count_is_within_one_of_its_share(weights):
    shares = torch.tensor(weights, dtype=torch.float64) / sum(weights)
    assert len(drawn := list(WeightedSampler(weights))) == len(weights) and all(weights[row] for row in drawn)
    counts = Draws.start(len(weights), 0).next(shares, 1000).bincount(minlength=len(weights))
    assert ((counts - 1000 * shares).abs() <= 1 + 1e-9).all()


@pytest.mark.parametrize("shuffles", [True, False])
def test_equal_weights_are_one_pass_after_another_in_blocks_of_any_size(shuffles):
    draws = Draws.start(50, 0, shuffles)
    first, second = torch.cat([draws.next(torch.ones(50), 7) for _ in range(16)])[:100].view(2, 50)
    assert first.sort().values.tolist() == second.sort().values.tolist() == list(range(50))
    assert first.equal(second) != shuffles


@pytest.mark.parametrize("weights", [[0.0, 0.0], [1.0, -1.0], [1.0, float("nan")], [[1.0]], "weights.pt"])
def test_bad_weights_are_refused(weights):
    with pytest.raises(SetupError, match="weights"):
        WeightedSampler(weights)
