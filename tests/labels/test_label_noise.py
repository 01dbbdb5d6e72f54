"""The model of label noise, against known answers."""

from itertools import combinations

import pytest
import torch
from sklearn.datasets import make_circles

from lightning_bilevel.labels.reweighting import accuracies
from lightning_bilevel.labels.reweighting.cross_fitting import CrossFit, Rows, standardised
from lightning_bilevel.labels.reweighting.heads import Heads
from lightning_bilevel.labels.reweighting.noise import Noise, best_f1, certain, discounted, judge

MATRIX = torch.tensor([[0.7, 0.3, 0.0], [0.05, 0.9, 0.05], [0.2, 0.0, 0.8]])


def test_em_recovers_the_matrix_and_the_temperature_and_the_probabilities_are_calibrated():
    logits = 4 * torch.randn(8000, 3)
    truth = (1.5 * logits).softmax(1).multinomial(1)[:, 0]
    labels, nobody = MATRIX[truth].multinomial(1)[:, 0], torch.zeros(8000, dtype=torch.bool)
    noise = Noise.first_guess(logits, labels, nobody, 3).improved(logits, labels, nobody, labels, 100)
    torch.testing.assert_close(noise.log_matrix.exp(), MATRIX, atol=0.03, rtol=0)
    assert noise.sharpness == pytest.approx(1.5, rel=0.15)
    doubt, wrong = judge(logits.split(999), labels, noise).probabilities, (labels != truth).float()
    for low, high in ((0, 0.1), (0.1, 0.9), (0.9, 1.1)):
        band = (doubt >= low) & (doubt < high)
        assert float(doubt[band].mean()) == pytest.approx(float(wrong[band].mean()), abs=0.05)


def test_the_discount_spares_a_class_that_is_seldom_missed_and_the_order_of_low_odds():
    log_odds, labels = torch.tensor([0.01, 0.05, 1.0] * 2).double().log().repeat(10), torch.arange(60) // 3 % 2
    odds = discounted(log_odds, labels, misses=torch.tensor([0.0, 30.0]))[:6].exp()
    kept = 1 - (0.1 * 30 / float(log_odds.sigmoid().sum())) ** 2
    assert odds.tolist() == pytest.approx([0.01, 0.05, kept + (1 - kept) * 0.1, 0.01, 0.05, 0.05 + 0.95 * 0.1])


def test_the_threshold_gives_the_best_of_all_sets():
    doubt = torch.rand(7).double()
    sets = [list(rows) for size in range(1, 8) for rows in combinations(range(7), size)]
    best = max(sets, key=lambda rows: doubt[rows].sum() / (len(rows) + doubt.sum()))
    assert (doubt > best_f1(doubt) / 2).nonzero()[:, 0].tolist() == best


def test_a_head_gets_no_gradient_from_the_labels_that_it_holds_out():
    features, labels, folds = torch.randn(20, 4), torch.arange(20) % 2, torch.arange(20) % 5

    def trained(labels):
        torch.manual_seed(0)
        heads = Heads(features, labels, folds != torch.arange(5)[:, None], 2, True, 20)
        list(heads.rounds(lambda rows: certain(labels[rows], 2)))
        return heads(features)

    same = trained(labels) == trained(labels ^ (folds == 3))
    assert same.flatten(1).all(1).tolist() == [False, False, False, True, False]


def test_classes_that_no_plane_separates_and_a_rare_class():
    circles, truth = map(torch.tensor, make_circles(300, noise=0.08, factor=0.4, random_state=0))
    features = torch.cat([circles, 0.1 * torch.randn(8, 2) + 1.5])
    wrong = (torch.arange(308) % 10 == 0) & (torch.arange(308) < 300)
    labels = torch.cat([truth, torch.full((8,), 2)]) ^ wrong
    flagged = CrossFit(Rows.of(standardised(features), labels, torch.zeros_like(wrong)), True).verdicts().flagged
    assert (flagged != wrong).sum() <= 2
    assert not flagged[300:].any()


def test_standardising_drops_a_column_that_varies_by_rounding_alone():
    features = torch.tensor([[1e6, 0.1 + 0.2], [3e6, 0.3]], dtype=torch.float64)
    assert standardised(features).tolist() == [[-1, 0], [1, 0]]


@pytest.mark.parametrize(("right", "verdict"), [(60, True), (52, False), (45, False)])
def test_a_gain_is_weighed_against_its_error(right, verdict):
    hits = {"no_cleaning": torch.arange(100) < 50, "reweighted": torch.arange(100) < right}
    assert accuracies.judge(hits, trusted=True).helped is verdict
    assert accuracies.judge(hits, trusted=True, groups=torch.arange(100) // 10).helped is not True
