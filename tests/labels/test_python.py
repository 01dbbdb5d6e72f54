"""`clean` from Python, and its verdicts on data whose truth is known."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

from lightning_bilevel import NoisyLabelDataModule, SetupError, clean
from lightning_bilevel.labels.cleaning import trial
from lightning_bilevel.labels.cleaning.frames import aligned
from lightning_bilevel.labels.reweighting.cross_fitting import CrossFit
from tests.labels.support import moved

INPUTS, LABELS, WRONG = moved()


def frame():
    labels = pd.Categorical.from_codes(LABELS.numpy(), ["<b>", "two", "three"])
    return pd.DataFrame(INPUTS.numpy(), index=[f"r{89 - row}" for row in range(90)]).assign(kind=labels)


def test_a_dataframe_under_its_own_index_and_with_no_trace(brief):
    (data := frame()).loc["r88", "kind"] = None
    before, state = data.copy(), torch.get_rng_state()
    found = clean(data, "kind")
    assert list(found.table.columns) == ["label", "suggested_label", "probability_wrong", "suspect"]
    assert found.table.label.equals(data.kind) and data.equals(before)
    assert found.table.index[found.table.suspect].equals(data.index[WRONG])
    assert found.table.suggested_label.drop("r88").cat.codes.tolist() == [row % 3 for row in range(90) if row != 1]
    assert found.table.probability_wrong.isna().tolist() == [row == 1 for row in range(90)]
    assert "&lt;b&gt;" in found._repr_html_() and "<b>" not in found._repr_html_()
    assert torch.equal(torch.get_rng_state(), state)
    assert not list(Path().iterdir())


@pytest.mark.parametrize(
    ("data", "labels"),
    [
        (INPUTS.numpy(), LABELS.numpy()),
        (INPUTS.bfloat16().requires_grad_(), LABELS[:, None]),
        (INPUTS.tolist(), [f"c{label}" for label in LABELS.tolist()]),
        (pd.DataFrame({"embedding": list(INPUTS.numpy())}), pd.Series(LABELS.numpy() / 2)),
        (frame().drop(columns="kind"), frame().kind.sort_index()),
    ],
    ids=range(5),
)
def test_features_and_labels_in_any_form(data, labels, brief, no_trial):
    assert np.flatnonzero(clean(data, labels).table.suspect).tolist() == WRONG


def test_a_series_is_matched_by_its_index():
    index = pd.Index([2, 0, 1])
    assert aligned(pd.Series(list("abcd")), index, "label").tolist() == list("cab")
    assert aligned(pd.Series(list("abc"), list("xyz")), index, "label").tolist() == list("abc")
    for other in ([0, 1, 5], [0, 1, 2, 2]):
        with pytest.raises(SetupError, match=r"lacks or repeats.*to_numpy"):
            aligned(pd.Series("a", other), index, "label")


def test_labels_and_a_mask_follow_a_shuffled_frame(brief, no_trial):
    shuffled, labels = pd.DataFrame(INPUTS.numpy()).sample(frac=1, random_state=0), pd.Series(LABELS.numpy())
    table = clean(shuffled, labels, trusted=pd.Series(np.arange(90) < 5)).table.sort_index()
    assert table.label.equals(labels.rename("label"))
    assert table.index[table.probability_wrong.isna()].tolist() == list(range(5))


def test_a_trusted_mask_and_a_trusted_pair(brief, no_trial):
    found = clean(INPUTS, LABELS, trusted=(trusted := np.arange(90) % 10 == 1))
    assert np.flatnonzero(found.table.suspect).tolist() == WRONG
    assert found.table.probability_wrong.isna().tolist() == trusted.tolist()
    found = clean(INPUTS[:60], LABELS[:60], trusted=(INPUTS[60:], torch.arange(30) % 3))
    assert np.flatnonzero(found.table.suspect).tolist() == WRONG[:6]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((INPUTS,), "pass its labels"),
        ((INPUTS, LABELS[:5]), "5 entries for 90 rows"),
        ((INPUTS, torch.eye(3)[LABELS]), "one entry for each row"),
        ((frame(), "sort"), "no column 'sort'"),
        ((frame().assign(tags=[["a", "b"], ["a"]] * 45), "tags"), "several labels"),
        ((object(), LABELS), "Pass a path, a DataFrame or an array"),
    ],
)
def test_mistakes(arguments, message):
    with pytest.raises(SetupError, match=message):
        clean(*arguments)


def test_a_dataframe_is_pointed_from_the_datamodule_to_clean():
    with pytest.raises(SetupError, match=r"`clean\(frame, label\)`"):
        NoisyLabelDataModule(frame()).setup("fit")


@pytest.mark.parametrize("seed", range(6))
def test_labels_that_are_coin_flips(seed):
    random = np.random.default_rng(seed)
    rows, width, classes = [(300, 6, 2), (80, 200, 2), (200, 3, 5)][seed % 3]
    features = 10.0 ** random.integers(-6, 7) * (random.normal(size=(rows, width)) + random.normal(size=width))
    copies = np.tile(np.arange(rows), 1 + seed // 3)
    found = clean(features[copies], random.choice(classes, rows, p=random.dirichlet([5] * classes))[copies])
    assert not found.helped
    assert not found.table.suspect.any()
    assert "features do not predict the labels" in str(found)


def overlapping(noise, seed, rows=1200):
    random = np.random.default_rng(seed)
    truth = np.arange(rows) % 3
    wrong = (random.random(rows) < noise) & (truth == 0)
    return 2.5 * np.eye(3)[truth] + random.normal(size=(rows, 3)), truth + wrong, wrong


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.slow
def test_it_helps_where_a_class_is_often_mislabelled_and_not_where_none_is(seed):
    trusted = overlapping(0, seed + 10, 800)[:2]
    assert clean(*overlapping(0.55, seed)[:2], trusted=trusted).helped
    sound = clean(*overlapping(0, seed)[:2], trusted=trusted)
    assert not sound.helped
    assert sound.table.suspect.mean() < 0.01


def test_the_rows_that_score_it_play_no_part_in_choosing_the_suspects(monkeypatch, brief):
    seen = {}

    def choosing(rows, *args, **kwargs):
        seen["chose"] = set(rows.copies.tolist())
        return CrossFit(rows, *args, **kwargs)

    monkeypatch.setattr(trial, "CrossFit", choosing)

    def judging(hits, trusted, copies, judge=trial.accuracies.judge):
        seen["scored"] = set(copies.tolist())
        return judge(hits, trusted, copies)

    monkeypatch.setattr(trial.accuracies, "judge", judging)
    clean(INPUTS.repeat(2, 1), LABELS.repeat(2))
    assert not seen["chose"] & seen["scored"]
    assert len(seen["chose"] | seen["scored"]) == 90


def test_copies_do_not_vouch_for_each_other_and_their_conflicts_are_reported(no_trial):
    features, labels, wrong = overlapping(0.3, 0, 150)
    features = np.hstack([features, np.random.default_rng(1).normal(size=(150, 12)) / 3])
    once = clean(features, labels).table.suspect[wrong].mean()
    labels = np.tile(labels, 3)
    labels[301] = 2
    thrice = clean(np.tile(features, (3, 1)), labels)
    assert thrice.table.suspect[np.tile(wrong, 3)].mean() > once - 0.1 > 0.4
    assert thrice.conflicts == [[1, 151, 301]]
    assert "copies with different labels: [1, 151, 301]" in str(thrice)
