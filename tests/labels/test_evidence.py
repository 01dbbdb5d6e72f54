"""The suspects follow the evidence, and rows that belong together do not vouch for each other."""

import numpy as np
import pandas as pd
import pytest
import torch

from lightning_bilevel import SetupError, clean, correct
from lightning_bilevel.labels.reweighting.groups import effective_size, groups_of
from lightning_bilevel.labels.reweighting.noise import _usual

pytestmark = pytest.mark.usefixtures("no_trial")


def blobs(rows, seed, width=12, errors=0.1):
    random, truth = np.random.default_rng(seed), np.arange(rows) % 3
    wrong = random.permutation(rows) < errors * rows
    return 3 * np.eye(width)[truth] + random.normal(size=(rows, width)), (truth + wrong) % 3, wrong


def test_plain_errors_in_a_small_table():
    rows = np.arange(100)
    wrong, frame = rows % 23 == 5, pd.DataFrame({"a": 9 * (rows % 2) + rows * 37 % 10 / 7, "b": rows * 11 % 13})
    assert clean(frame, (rows % 2 == 1) ^ wrong).table.suspect.tolist() == wrong.tolist()


@pytest.mark.slow
def test_no_file_of_coin_flips_is_flagged():
    for random in map(np.random.default_rng, range(20)):
        assert clean(random.normal(size=(250, 5)), random.choice(2, 250)).table.suspect.mean() <= 0.05


@pytest.mark.slow
def test_a_rare_class_that_overlaps_another_is_left_alone_unless_its_labels_are_wrong():
    shares = []
    for random in map(np.random.default_rng, range(4)):
        rare, features = random.random(3000) < 0.02, random.normal(size=(3000, 6))
        shares.append(clean(features + 1.5 * np.eye(6)[0] * rare[:, None], rare).table.suspect[rare].mean())
    assert np.mean(shares) <= 0.05
    wrong = ~rare & (random.random(3000) < 0.01)
    assert clean(features + 4 * np.eye(6)[0] * rare[:, None], rare | wrong).table.suspect[wrong].mean() > 0.8


def test_the_prior_lets_rare_labels_bear_each_other_out_but_not_common_ones():
    def wrong(sizes, errors):
        errors = torch.tensor(errors, dtype=torch.float)
        return _usual((torch.tensor(sizes) - errors).diag() + errors.diag().roll(1, 0))[1, 0]

    assert wrong([10, 10, 10], [5, 5, 5]) == pytest.approx((5 + 0.5) / 2)  # Ten more labels, at 5%.
    assert wrong([10, 10, 1980], [5, 0, 0]) == pytest.approx((5 + 0.5 * 0.05 / 0.0525) / 2)
    assert wrong([10, 10, 1980], [5, 5, 0]) == pytest.approx((5 + 0.5 * 0.3 / 0.055) / 2)


@pytest.mark.slow
def test_a_few_telling_columns_among_2000():
    features, labels, wrong = blobs(600, 0, width=2000)
    suspects = clean(features, labels).table.suspect
    assert suspects[wrong].mean() > 0.85 and suspects[~wrong].mean() < 0.02


@pytest.mark.slow
def test_a_column_of_500_categories():
    random = np.random.default_rng(0)
    product, wrong = random.integers(0, 500, 4000), random.random(4000) < 0.05
    frame = pd.DataFrame({"product": [f"P{one}" for one in product], "price": random.normal(size=4000)})
    suspects = clean(frame, (random.integers(0, 4, 500)[product] + wrong) % 4).table.suspect
    assert suspects[wrong].mean() > 0.8 and suspects[~wrong].mean() < 0.02


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["near copies", "groups", "a column", "an identifier"])
def test_five_rows_of_each_sample_find_what_one_finds(kind):
    features, labels, wrong = blobs(200, 1)
    once, patient = clean(features, labels).table.suspect[wrong].mean(), np.arange(1000) // 5
    jitter = np.random.default_rng(2).normal(size=(1000, 12)) * (0.03 if kind == "near copies" else 0.4)
    frame = pd.DataFrame(features[patient] + jitter)
    frame = frame.assign(**{"a column": {"patient": patient}, "an identifier": {"patient_id": patient}}.get(kind, {}))
    groups = {"groups": patient, "a column": "patient"}.get(kind)
    assert clean(frame, labels[patient], groups=groups).table.suspect[wrong[patient]].mean() >= once - 0.1 > 0.7


@pytest.mark.slow
def test_a_coin_flip_for_each_group():
    random, patient = np.random.default_rng(0), np.arange(800) // 20
    found = clean(
        random.normal(size=(40, 5))[patient] + random.normal(size=(800, 5)),
        random.choice(2, 40)[patient],
        groups=patient,
    )
    assert not found.table.suspect.any()


def same_sets(first, second):
    return pd.factorize(np.asarray(first))[0].tolist() == pd.factorize(np.asarray(second))[0].tolist()


def test_near_copies_are_found_among_many_rows_and_other_rows_stay_apart():
    sample = torch.cat([torch.arange(1500), torch.arange(300).repeat(4)])
    features = torch.randn(1500, 12)[sample] + 0.01 * torch.randn(2700, 12)
    assert same_sets(groups_of(features, sample % 3), sample)


def test_a_tight_class_is_no_set_of_copies_and_copies_do_not_chain_the_users_groups():
    labels = torch.arange(60) % 3
    assert len(groups_of(9 * torch.eye(12)[labels] + torch.randn(60, 12), labels).unique()) == 60
    given = torch.arange(60) // 6
    assert same_sets(groups_of(torch.randn(30, 12)[(torch.arange(60) + 1) // 2 % 30], labels, given), given)


def test_rows_that_share_a_label_are_worth_one():
    groups = torch.arange(600) // 5
    assert effective_size(groups % 3, groups) == pytest.approx(120)
    assert (
        effective_size(torch.arange(600) % 5, groups)
        == effective_size(groups % 3, torch.arange(600))
        == pytest.approx(600)
    )


def test_groups_by_a_series_or_by_a_column_of_both_tables(brief, no_trial):
    features, labels, _ = blobs(120, 0)
    frame = pd.DataFrame(features).assign(
        label=labels, site=[f"s{row // 4}" if row > 3 else None for row in range(120)]
    )
    wanted = [row // 4 if row > 3 else -row for row in range(120)]
    clean(frame.drop(columns="site"), groups=frame.site[::-1])
    clean(frame[:110], groups="site", trusted=frame[110:])
    assert same_sets(no_trial[0], wanted) and same_sets(no_trial[1], wanted)
    for groups, message in (("ward", "no column 'ward'"), (labels, "has 3 groups"), ([1, 2], "2 entries for 120")):
        with pytest.raises(SetupError, match=message):
            clean(frame, groups=groups)


@pytest.mark.parametrize("apart", [True, False])
def test_case_makes_two_classes_where_the_features_tell_them_apart(apart, brief):
    truth = np.arange(120) % 4
    frame = pd.DataFrame(7 * np.eye(4)[truth if apart else truth // 2] + np.random.default_rng(0).normal(size=(120, 4)))
    frame["label"] = right = np.array(["a", "A", "b", "B"])[truth]
    frame.loc[[1, 5], "label"] = ["b", "a"]
    fixed = correct(frame, clean(frame).decisions()).label
    assert fixed.tolist() == [*right[:1], "A" if apart else "a", *right[2:5], "A" if apart else "a", *right[6:]]
