"""What `weigh` returns, and its verdict."""

from pathlib import Path

import pandas as pd
import pytest
import pytorch_lightning as pl
import torch
from sklearn.metrics import average_precision_score
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch.utils.data import ConcatDataset, DataLoader, Subset
from torchmetrics import MeanMetric

from lightning_bilevel import SetupError, WeightedSampler
from lightning_bilevel.cli import main
from lightning_bilevel.weighing.leaks import find_doubt
from tests.support import trainer
from tests.weighing.support import BAD, ROWS, Net, Noisy, blobs, brief_weigh, noisy, validation

TEST = blobs(2000, 5)[:]


def loss(module):
    return module.eval().training_step(TEST).item()


@pytest.fixture
def no_plot(monkeypatch):
    monkeypatch.setattr("lightning_bilevel.weighing.result._plot", lambda *_: b"")


def test_wrong_labels_are_found_and_the_result_serves_a_later_training():
    module = Net()
    found, untrained = brief_weigh(module, Noisy(), logger=True), loss(module)
    assert found.helped and loss(module) == untrained and found.weights.shape == (ROWS,)
    assert average_precision_score(BAD, -found.table.score) > 0.95
    assert all(BAD[int(row)] for row in found.summary().rpartition("samples ")[2].rstrip(".").split(", "))
    assert loss(Net.load_from_checkpoint(found.checkpoint)) == loss(found.module)

    plain, again, rows = Net(), Net(), noisy().dataset
    trainer(32).fit(plain, noisy())
    trainer(32).fit(again, noisy(sampler=WeightedSampler(found.folder, rows)))
    assert max(loss(found.module), loss(again)) < 0.6 * loss(plain)
    assert found.sampler().weights.equal(found.weights)
    with pytest.raises(SetupError, match="for 400 samples, but the dataset has 399"):
        WeightedSampler(found.folder, range(399))

    pd.testing.assert_frame_equal(pd.read_csv(Path(found.folder, "weights.csv"), index_col=0), found.table)
    assert Path(found.folder, "weights.png").read_bytes().startswith(b"\x89PNG")
    tags = EventAccumulator(f"{found.folder}/weighed_1").Reload().Tags()
    assert "weigh/effective_sample_size" in tags["scalars"] and tags["histograms"] == ["weigh/weights"]


def test_groups_keep_their_names_as_text():
    found = brief_weigh(Net(), Noisy(), groups=["=$bad_{" if bad else "good" for bad in BAD])
    assert found.helped and found.shares["good"] > 0.9 and found.table.score.idxmin() == "=$bad_{"
    assert found.weights[~BAD].sum() / ROWS == pytest.approx(found.shares["good"])
    assert '"\'=$bad_{"' in Path(found.folder, "weights.csv").read_text()


def lacking():
    rows = blobs(300, 1)
    return DataLoader(Subset(rows, (rows.tensors[1] != 2).nonzero()[:, 0].tolist()), 100)


@pytest.mark.parametrize(
    ("train", "held", "words"),
    [
        (lambda: DataLoader(blobs(ROWS, 0), 50, True), validation, "plain training"),
        (noisy, lambda: validation(12), "50 rows"),
        (noisy, lacking, "lack the class 2,"),
        (
            lambda: DataLoader(ConcatDataset([noisy().dataset, blobs(150, 1)]), 50, True),
            validation,
            "training rows too",
        ),
    ],
)
def test_without_evidence_the_training_is_the_plain_one_and_the_weights_are_equal(train, held, words, no_plot):
    found = brief_weigh(module := Net(), train(), val_dataloaders=held(), check_val_every_n_epoch=4)
    assert not found.helped and words in str(found)
    assert (found.weights == 1).all() and found.table.learned_weight.std() > 0
    torch.manual_seed(0)
    trainer(-1, max_epochs=4, limit_val_batches=0).fit(module, train())
    assert loss(Net.load_from_checkpoint(found.checkpoint)) == loss(found.module) == loss(module)


@pytest.mark.parametrize("is_leak", [True, False])
def test_nested_inputs_tell_whether_rows_are_shared_and_their_file_names_do_not(is_leak):
    def rows(inputs):
        return [({"views": [one, -one]}, 0, f"{number}.png") for number, one in enumerate(inputs)]

    training = torch.randn(100, 4)
    held = rows(training[:50] if is_leak else torch.randn(50, 4))
    assert bool(find_doubt(rows(training), torch.arange(100), held, list(range(50)))) == is_leak


def test_a_sample_whose_loss_is_nan_is_named_and_spoils_no_other(no_plot):
    (loader := noisy(num_workers=1, shuffle=False)).dataset.tensors[0][7, 0] = torch.nan
    found = brief_weigh(Net(), loader, val_dataloaders=validation())
    assert found.helped and found.weights[7] == 0 and found.weights.isfinite().all()
    assert found.table.score.idxmin() == 7 and found.table.loss.isna().sum() == 1 and "left out: 7." in str(found)


class Detached(Net):
    def validation_step(self, batch):
        self.log("val_loss", self.training_step(batch).item())


def test_bad_input_is_refused_before_any_training_and_the_advice_is_true(no_plot):
    for module, data, options, message in [
        (Net(), noisy(), {}, "no validation data"),
        (Net(), Noisy(), {"groups": [0, 1]}, "one key for each"),
        (Net(), Noisy(), {"monitor": "val_acc"}, "validation logs 'val_loss'"),
        (Net(), Noisy(), {"max_epochs": None}, "`max_steps` or `max_epochs`"),
        (Detached(), Noisy(), {}, "'val_loss' has no gradient"),
    ]:
        with pytest.raises(SetupError, match=message):
            brief_weigh(module, data, **options)
    assert not Path("weighing").exists()
    assert brief_weigh(Detached(), Noisy(), upper_loss=lambda module, batch: module.training_step(batch)).helped


def test_a_module_of_pytorch_lightning_that_logs_only_metrics(no_plot):
    class Other(pl.LightningModule):
        training_step, configure_optimizers = Net.training_step, Net.configure_optimizers

        def __init__(self):
            super().__init__()
            self.net, self.mean = Net().net, MeanMetric()

        def validation_step(self, batch):
            self.log("val_acc", (self.net(batch[0]).argmax(1) == batch[1]).float().mean())
            self.mean(self.training_step(batch))
            self.log("val_loss", self.mean)

    found = brief_weigh(Other(), noisy(), val_dataloaders=validation(), monitor="val_acc")
    assert "`val_acc`" in found.verdict and average_precision_score(BAD, -found.table.score) > 0.95


def test_the_command_line_weighs_with_a_verdict_and_in_a_plain_fit(monkeypatch, messages, no_plot):
    monkeypatch.setattr("sys.argv", ["lightning-bilevel"])
    Path("job.yaml").write_text(
        "model: tests.weighing.support.Net\ndata: tests.weighing.support.Noisy\n"
        "trainer: {max_epochs: 4, accelerator: cpu}"
    )
    main(["weigh", "--config", "job.yaml"])
    assert "The weights beat equal ones" in messages.getvalue()
    main(["fit", "--config", "job.yaml", "--trainer.callbacks+=lightning_bilevel.DataWeighting"])
    x = torch.load(next(Path("lightning_logs").rglob("*.ckpt")))["callbacks"]["DataWeighting"]["weights"]["x"]
    assert x[BAD].mean() < x[~BAD].mean() - 1
