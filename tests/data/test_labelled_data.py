"""Samples as people have them give the findings of two plain tensors."""

import numpy as np
import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader, Subset, TensorDataset

from lightning_bilevel import NoisyLabelDataModule, SampleReweighting, SetupError
from lightning_bilevel.data.labelled import stack
from lightning_bilevel.labels.reweighting.features import FeatureLayers
from tests.labels.support import linear, moved
from tests.support import fit, trainer

pytestmark = pytest.mark.usefixtures("brief")

INPUTS, LABELS, WRONG = moved()
PAIRS = list(zip(INPUTS, LABELS.tolist(), strict=True))


def collate(samples):
    return {"features": torch.stack([row for row, _ in samples]), "y": ["abc".index(name) for _, name in samples]}


LAYOUTS = {
    "float64 and float labels": {"train": TensorDataset(INPUTS.double(), LABELS.double()[:, None])},
    "numpy": {"train": [(row.double().numpy(), np.int32(label)) for row, label in PAIRS]},
    "dicts of lists": {"train": [{"x": row.tolist(), "name": "a", "label": label} for row, label in PAIRS]},
    "a keyword": {"train": [{"input": row, "index": 5, "labels": label} for row, label in PAIRS]},
    "collate_fn": {"train": [(row, "abc"[label]) for row, label in PAIRS], "collate_fn": collate},
}


def prepared(**options):
    data = NoisyLabelDataModule(**options)
    data.setup()
    return data


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_layout_gives_the_same_losses_and_predictions(layout):
    module, data = linear(), prepared(**LAYOUTS[layout])
    inputs, labels, rows = next(iter(data.lower_batches()))
    assert (labels.tolist(), rows.tolist()) == (LABELS.tolist(), list(range(90)))
    torch.testing.assert_close(module(inputs), module.model(INPUTS))


@pytest.mark.filterwarnings("ignore:Feature")
def test_whole_numbers_on_a_raw_scale_give_the_weights_of_standardised_ones():
    raw = (INPUTS * torch.logspace(1, 5, 20) + 1000).long()
    scaled, modules = (
        (raw - raw.double().mean(0)) / raw.double().std(0),
        [linear(report_accuracies=False) for _ in "ab"],
    )
    with pytest.warns(UserWarning, match="Feature 19.*Standardise"):
        fit(modules[0], 2, NoisyLabelDataModule(TensorDataset(raw, LABELS)))
    fit(modules[1], 2, NoisyLabelDataModule(TensorDataset(scaled, LABELS)))
    torch.testing.assert_close(modules[0].weights, modules[1].weights, atol=1e-3, rtol=0)
    assert sorted(modules[0].suspects.tolist()) == WRONG


class Bag(nn.Module):
    def __init__(self):
        super().__init__()
        self.words, self.head = nn.EmbeddingBag(4, 4, padding_idx=0), nn.Linear(4, 3)

    def forward(self, input_ids):
        return self.head(self.words(input_ids))


def test_sequences_of_different_lengths_and_predict():
    samples = [{"input_ids": [row % 3 + 1] * (1 + row % 7), "labels": int(LABELS[row])} for row in range(90)]
    module, data = SampleReweighting(Bag(), report_accuracies=False), NoisyLabelDataModule(samples)
    fit(module, 3, data)
    assert sorted(module.suspects.tolist()) == WRONG
    ids = stack([sample["input_ids"] for sample in samples])
    assert ids[1].tolist() == [2, 2, 0, 0, 0, 0, 0]
    loaders = [DataLoader(source, 90) for source in (ids, TensorDataset(ids), TensorDataset(ids, LABELS))]
    for (logits,) in [trainer(1).predict(module, data), *trainer(1).predict(module, loaders)]:
        torch.testing.assert_close(logits, module.model(ids))


@pytest.mark.parametrize("label", [-1, 0.5, float("nan"), None, "cat", [0, 1]])
def test_a_bad_label_is_named_with_its_row(label):
    with pytest.raises(SetupError, match="Row 40 of `trusted` has the label") as caught:
        prepared(train=PAIRS, trusted=[*PAIRS[:40], (INPUTS[0], label), *PAIRS[41:]])
    assert repr(label) in str(caught.value)


def test_other_mistakes():
    labels = torch.arange(2000) % 3
    labels[1500] = -100
    with pytest.raises(SetupError, match="Row 1500 of `train` has the label -100"):
        prepared(train=TensorDataset(torch.zeros(2000, 1), labels))
    with pytest.raises(SetupError, match=r"keys \['x', 'kind'\], with no label"):
        prepared(train=[{"x": 1, "kind": 0}])
    with pytest.raises(SetupError, match="only their first axis"):
        stack([torch.zeros(3, 4), torch.zeros(3, 5)])
    reversing = prepared(train=LAYOUTS["collate_fn"]["train"], collate_fn=lambda samples: collate(samples[::-1]))
    with pytest.raises(SetupError, match="reorders"):
        next(iter(reversing.lower_batches()))


class Filling(nn.Linear):
    def forward(self, inputs):
        return super().forward(inputs.nan_to_num())


@pytest.mark.parametrize("wrap", [TensorDataset, lambda *columns: list(zip(*columns, strict=True))])
def test_a_gap_is_named_with_its_row(wrap):
    inputs = INPUTS.clone()
    inputs[70, 3] = float("inf")
    with pytest.raises(SetupError, match="Row 70 of `trusted` has inf in column 3"):
        fit(linear(), 2, NoisyLabelDataModule(PAIRS, wrap(inputs, LABELS)))


def test_a_model_may_fill_gaps_itself():
    inputs, module = INPUTS.clone(), SampleReweighting(Filling(20, 3), report_accuracies=False)
    inputs[71, 5] = float("nan")
    fit(module, 2, NoisyLabelDataModule(TensorDataset(inputs, LABELS)))
    assert sorted(module.suspects.tolist()) == WRONG


def named(classes):
    dataset = TensorDataset(torch.zeros(30, 1), torch.arange(30) % len(classes))
    dataset.classes = classes
    return dataset


def test_classes_are_matched_by_name():
    data = prepared(train=named(["cat", "dog", "owl"]), trusted=Subset(named(["OWL ", "bat", "dog"]), range(30)))
    assert data.classes == ["cat", "dog", "owl", "bat"]
    assert data.upper.labels[:3].tolist() == [2, 3, 1]
    with pytest.raises(SetupError, match="same names in both"):
        prepared(train=named(["cat", "dog", "owl"]), trusted=named(["a", "b"]))


@pytest.mark.parametrize(
    ("layers", "tap"),
    [
        ([nn.Linear(20, 3)], (["0"], True, False)),
        ([nn.Linear(20, 5), nn.ReLU(), nn.Linear(5, 3)], (["0"], True, True)),
        ([nn.Linear(20, 5).requires_grad_(False), nn.Linear(5, 3)], (["1"], True, False)),
        ([nn.Unflatten(1, (20, 1)), nn.Conv1d(20, 5, 1), nn.Flatten(), nn.Linear(5, 3)], (["3"], False, False)),
        ([nn.Unflatten(1, (20, 1)), nn.Conv1d(20, 3, 1), nn.Flatten()], ([], False, False)),
    ],
)
def test_where_the_features_are_read(layers, tap):
    module, batch = SampleReweighting(nn.Sequential(*layers)), [INPUTS, LABELS]
    assert FeatureLayers.of(module, batch) == tap
    before = module.model[: int(tap[0][0])] if tap[0] else module.model
    torch.testing.assert_close(FeatureLayers(*tap).read(module, [batch]), before(INPUTS))
