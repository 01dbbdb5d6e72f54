from types import SimpleNamespace

import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from torch import nn
from torch.nn.functional import cross_entropy, mse_loss
from torch.nn.utils.rnn import pad_sequence
from torch.utils.data import TensorDataset

from lightning_bilevel import SetupError, SourceMixture, SourceMixtureDataModule, certify
from tests.support import fit
from tests.tuning_support import quiet_tune


def line(count, slope):
    inputs = torch.linspace(-1, 1, count)[:, None]
    return TensorDataset(inputs / inputs.square().mean().sqrt(), slope * inputs / inputs.square().mean().sqrt())


def lines(batch_size=200):
    """The model's slope is the mean of the sources' under the shares, so the target asks for 0.75 and 0.25."""
    return SourceMixtureDataModule({"flat": line(7, 0.0), "steep": line(50, 4.0)}, line(20, 1.0), batch_size, 0, 0, 50)


def mixture(**options):
    torch.manual_seed(0)
    return SourceMixture(nn.Linear(1, 1, bias=False), ["flat", "steep"], mse_loss, **options)


def test_tune_finds_the_known_shares():
    found = quiet_tune(mixture(), lines(), max_steps=30)
    assert found.module.shares() == pytest.approx({"flat": 0.75, "steep": 0.25}, abs=0.01)
    assert found.values.keys() == {"share/flat", "share/steep"}
    loaded = SourceMixture.load_from_checkpoint(found.checkpoint, model=nn.Linear(1, 1, bias=False), loss=mse_loss)
    assert loaded.shares() == found.module.shares()


def test_fit_finds_them_too_and_certify_agrees():
    module, data = mixture(), lines()
    fit(module, 150, data)
    assert module.shares()["steep"] == pytest.approx(0.25, abs=1e-3)
    assert certify(module, data.upper_batches(), data.lower_batches()).feasible


def test_the_lower_loss_is_the_weighted_sum_with_its_decay():
    module = mixture(initial_shares=[3, 1], initial_decay=0.2)
    slope = module.model.weight.item()
    (batch,) = lines().lower_batches()
    assert module.lower_loss(batch).item() == pytest.approx(0.75 * slope**2 + 0.25 * (slope - 4) ** 2 + 0.1 * slope**2)
    assert module.upper_values()["decay"] == pytest.approx(0.2)


def test_every_source_fills_its_part_of_each_batch_and_is_seen_whole():
    batches = lines(10).lower_batches()
    assert {len(batch[name][0]) for batch in batches for name in batch} == {5}
    assert [len(torch.cat([batch[name][0] for batch in batches]).unique()) for name in ("flat", "steep")] == [7, 50]


def test_a_resume_is_exact():
    unbroken, resumed = mixture(), mixture()
    fit(unbroken, 20, lines(6), ModelCheckpoint(".", "{step}", every_n_train_steps=13), enable_checkpointing=True)
    fit(resumed, 20, lines(6), ckpt_path="step=13.ckpt")
    torch.testing.assert_close(resumed.state_dict(), unbroken.state_dict(), rtol=0, atol=0)


class Words(nn.Module):
    """Called as a classifier of Hugging Face's is."""

    def __init__(self):
        super().__init__()
        self.embedding = nn.Embedding(3, 2)

    def forward(self, input_ids, attention_mask, labels=None):
        logits = (self.embedding(input_ids) * attention_mask[..., None]).sum(1) / attention_mask.sum(1, keepdim=True)
        return SimpleNamespace(logits=logits, loss=None if labels is None else cross_entropy(logits, labels))


def pad(samples):
    ids = pad_sequence([torch.tensor(sample["input_ids"]) for sample in samples], batch_first=True)
    return {"input_ids": ids, "attention_mask": ids > 0, "labels": torch.tensor([s["labels"] for s in samples])}


@pytest.mark.parametrize("loss", [None, cross_entropy])
def test_dict_batches_of_different_lengths(loss):
    def texts(flipped):
        return [{"input_ids": [1 + i % 2] * (1 + i % 5), "labels": (i + flipped) % 2} for i in range(20)]

    data = SourceMixtureDataModule([texts(True), texts(False), texts(True)], texts(False), 12, collate_fn=pad)
    module = SourceMixture(Words(), 3, loss, micro_batches=2)
    assert quiet_tune(module, data, max_steps=20, trainings=3).module.shares()["1"] > 0.9
    assert fit(module, 5, data).callback_metrics["val/loss"] > 0


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: SourceMixtureDataModule(line(3, 1), line(3, 1)), "`sources` got TensorDataset"),
        (lambda: SourceMixtureDataModule([line(3, 1)], line(3, 1)), "at least two"),
        (lambda: SourceMixtureDataModule({"a": line(3, 1), "b": []}, line(3, 1)), r"sources\['b'\]` got an empty"),
        (lambda: SourceMixture(nn.Linear(1, 1), ["a", "a"]), "two different names"),
        (lambda: SourceMixture(nn.Linear(1, 1), [line(3, 1), line(3, 1)]), "two different names"),
        (lambda: mixture(initial_shares=[1.0]), "each of the 2 sources"),
        (lambda: mixture(initial_shares=[1.0, 0.0]), "`initial_shares` got 0.0"),
        (lambda: fit(SourceMixture(nn.Linear(1, 1), 2, mse_loss), 1, lines()), r"the sources \['flat', 'steep'\]"),
        (lambda: fit(SourceMixture(nn.Linear(1, 1), lines().names, nn.MSELoss(reduction="none")), 1, lines()), "mean"),
    ],
)
def test_mistakes_are_named(make, message):
    with pytest.raises(SetupError, match=message):
        make()
