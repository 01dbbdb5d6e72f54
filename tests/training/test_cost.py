"""What a step spends, counted and not timed, and how a long one shows that it is alive."""

import itertools
import math

import pytest
import torch
from torch import nn

from lightning_bilevel import LearnedWeightDecay, certify, refit
from lightning_bilevel.derivatives import Oracle, Problem
from lightning_bilevel.derivatives.batches import Part
from lightning_bilevel.implicit import linearise, measure_scale
from lightning_bilevel.numerics.sketch import LENGTH, sketch
from lightning_bilevel.solvers.adaptive.feasibility import FeasibilityTest
from lightning_bilevel.training.history import History
from tests.support import Regression, fit, flat, regression_data, samples
from tests.tuning_support import Ridge, quiet_tune, ridge_data


def oracle_of(module):
    parts = [Part(samples(8, 0).tensors, 1.0)]
    return Oracle(Problem(module), {"upper": parts, "lower": parts})


def decayed(kind=LearnedWeightDecay, **options):
    torch.manual_seed(0)
    return kind(nn.Sequential(nn.Linear(4, 20), nn.ReLU(), nn.Linear(20, 1)), nn.functional.mse_loss, **options)


def test_a_long_step_or_examination_says_that_it_is_at_work(monkeypatch, messages):
    data = regression_data()
    fit(Regression(), 2, data, report=True)
    assert "at work" not in messages.getvalue()
    monkeypatch.setattr("lightning_bilevel.derivatives.heartbeat.monotonic", itertools.count(0, 4).__next__)
    fit(module := Regression(), 2, data, report=True)
    certify(module, data, max_iterations=1)
    for task in ("Step 0", "The closing report", "An examination"):
        assert f"{task} is still at work: pass 6 over a batch, after 24 s." in messages.getvalue()
    assert "pass 5 " not in (before := messages.getvalue())
    refit(module, data, max_steps=1)
    assert "Step 0 is still at work" in messages.getvalue().removeprefix(before)
    quiet_tune(Ridge(), ridge_data(), trainings=1)
    assert "The measurement of a training is still at work: pass 12 " in messages.getvalue()


def test_the_mixed_product_of_a_penalty_does_not_go_back_through_the_network():
    oracle, passes = oracle_of(module := decayed(per="layer")), []
    module.model[0].register_forward_hook(lambda _, __, output: output.register_hook(passes.append) and None)
    w = torch.randn_like(oracle.y)
    whole = oracle.product(linearise(oracle, oracle.origin), w).x
    lower = linearise(oracle, oracle.origin)
    passes.clear()
    torch.testing.assert_close(oracle.mixed_product(lower, w), whole)
    assert not passes
    oracle.product(lower, w)
    assert passes


@pytest.mark.parametrize("per", ["model", "layer", "weight"])
def test_a_decay_states_the_scale_that_a_search_would_find(per):
    class Own(LearnedWeightDecay):
        def penalty(self):
            return super().penalty()

    scales, passes = [], []
    for kind in (LearnedWeightDecay, Own):
        oracle, calls = oracle_of(module := decayed(kind, per=per)), []
        oracle.lower(products=True)
        module.model.register_forward_hook(lambda *_, calls=calls: calls.append(1))
        scales.append(vars(measure_scale(oracle, oracle.origin, 1.0).on_host(len(oracle.x))))
        passes.append(len(calls))
    torch.testing.assert_close(*scales, rtol=0.2 if per == "weight" else 1e-3, atol=0)  # A search of many is rough.
    assert passes[0] == 1 and passes[1] > 5 and scales[0]["sizes"][0] == pytest.approx(math.log(2.5))


def test_the_start_of_y_is_kept_once_and_stays_the_start():
    module, data = Regression(), regression_data()
    start = flat(module.net)
    fit(module, 10, data)
    kept = module.solver_state.watchdog.start[1].untyped_storage().data_ptr()
    assert {piece.untyped_storage().data_ptr() for piece in History.of(module)._start.values()} == {kept}
    fit(module, 3, data)
    assert flat(History.of(module).untrained_copy(module).net).equal(start)
    assert not flat(refit(module, data, max_steps=2).net).equal(start)


@pytest.mark.parametrize("kind", ["noise", "one layer", "one entry"])
def test_a_sketch_keeps_the_norm(kind):
    size = 40 * LENGTH + 17
    vector = torch.randn(size)
    vector[{"noise": 0, "one layer": slice(1000), "one entry": -1}[kind]] *= 1 if kind == "noise" else 1e6
    assert len(sketch(vector)) == LENGTH and sketch(vector).norm().item() == pytest.approx(
        vector.norm().item(), rel=0.01
    )


def test_the_mean_of_v_goes_on_from_a_whole_one():
    old, v = torch.randn(2, 3 * LENGTH)
    mean = FeasibilityTest(mean_v=old).average(v, 1.0, 0, noisy=True)
    torch.testing.assert_close(mean, sketch(old.lerp(v, 0.1)))
