"""A quick part of `benchmarks/solvers/everyday`: the required figures, from far starts and from the best."""

import pytest

from benchmarks.solvers.everyday import classic, further
from benchmarks.solvers.everyday.parts import Variant
from benchmarks.solvers.everyday.scoring import results
from tests.support import slow

FULL, MINIBATCHES = Variant(seed=1), Variant(seed=1, minibatches=True)


def runs(make, variant, **changes):
    def changed(variant):
        job = make(variant)
        vars(job).update(changes)
        return job

    return list(results(changed, variant))


@pytest.mark.parametrize(
    ("make", "variant", "changes"),
    [
        slow(classic.decay_perceptron, FULL, {"grid": [6e-3], "starts": [1e-5]}),
        slow(classic.decay_perceptron, MINIBATCHES._replace(smooth=True), {"grid": [6e-3], "starts": [0.1]}),
        slow(further.decay_for_each_layer, FULL, {"grid": [8e-3], "starts": [0.2]}),
        slow(classic.lasso, Variant(), {"grid": [0.13], "starts": [0.01]}),
        slow(classic.implicit_maml, FULL, {"steps": 400}),
    ],
    ids=["decay", "decay on minibatches", "a dead network", "lasso", "implicit MAML"],
)
def test_no_harm_and_half_of_the_way(make, variant, changes):
    for run in runs(make, variant, **changes):
        assert run.harm <= 1.1, run
        assert run.shortfall <= 0.05, run


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 2])  # Without cold starts the second ends at 69%.
def test_distilled_images_beat_the_class_means_in_a_refit(seed):
    (run,) = runs(classic.distillation_perceptron, Variant(seed))
    assert run.refit.accuracy > run.reference.accuracy


@pytest.mark.slow
def test_many_weak_decays_are_not_blamed_for_overfitting():
    run, _ = runs(further.decay_for_each_input, Variant(), starts=[1e-5], grid=[6e-3])
    assert run.harm < 0.6


@pytest.mark.slow
def test_meta_weight_net_on_minibatches():
    (run,) = runs(classic.meta_weight_net, MINIBATCHES)
    assert run.beside.accuracy >= 0.9
