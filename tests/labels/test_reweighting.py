"""Finding wrong labels."""

from unittest.mock import patch

import pytest
import torch
import torchvision
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.plugins import AsyncCheckpointIO
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch import nn
from torch.utils.data import TensorDataset

from lightning_bilevel import SOBA, NoisyLabelDataModule, SampleReweighting, SetupError, compare, refit
from lightning_bilevel.cli import main
from lightning_bilevel.labels.reweighting import named_models
from lightning_bilevel.training.refitting import train_afresh
from tests.images import write_colours
from tests.labels.support import blobs, linear, moved, noisy_blobs, read
from tests.support import REPOSITORY, fit, trainer

pytestmark = pytest.mark.usefixtures("brief")


def test_it_finds_the_wrong_labels_and_says_that_this_helped(messages):
    (data, wrong), module = noisy_blobs(held_back=0.4), linear()
    fit(module, 100, data)
    assert wrong[module.suspects].sum() >= 0.85 * wrong.sum()
    assert wrong[module.suspects].float().mean() >= 0.9
    assert (module.suggested_labels[wrong] == 0).float().mean() > 0.85
    assert (
        module.accuracies["no_cleaning"]
        < 0.85
        < min(module.accuracies["trusted_only"], module.accuracies["reweighted"])
    )
    assert "Accuracy on 60 held-back trusted" in messages.getvalue()
    assert "The cleaned data beat the given ones" in messages.getvalue()
    assert module.estimated_wrong == pytest.approx(int(wrong.sum()), rel=0.1)
    rows = read(module.csv_path)
    assert [int(row["path"]) for row in rows] == module.weights.argsort(stable=True).tolist()
    inputs, labels = blobs(300, 2)
    assert (refit(module, data)(inputs).argmax(1) == labels).float().mean() > 0.9


def test_the_held_back_samples_are_a_share_of_each_class_that_the_solver_never_sees():
    data, _ = noisy_blobs()
    data.setup()
    held = data.val_dataloader().dataset.dataset.indices
    assert sorted(held + data.upper.indices) == list(range(150))
    assert torch.tensor(held).remainder(3).bincount().tolist() == [10, 10, 10]


def test_learned_features_come_from_before_the_held_back_loss_rose(messages):
    class Spoiled(SampleReweighting):
        def on_train_batch_end(self, *_):
            if self.global_step == 50:
                self.model[1].weight.data.zero_()

    network = nn.Sequential(nn.Unflatten(1, (20, 1)), nn.Conv1d(20, 4, 1), nn.Flatten(), nn.Linear(4, 3))
    (data, wrong), module = noisy_blobs(), Spoiled(network, report_accuracies=False)
    fit(module, 51, data)
    assert "rose after it" in messages.getvalue()
    assert module.weights[wrong].mean() < 0.3 < 0.5 < module.weights[~wrong].mean()


def test_a_class_that_the_trusted_set_lacks_is_not_voted_down():
    (data, _), module = noisy_blobs(trusted_classes=2, classes="abc"), linear(report_accuracies=False)
    with pytest.warns(UserWarning, match="no sample of c"):
        fit(module, 20, data)
    assert not module.x[2::3].any()
    assert (module.given_labels[module.suspects] == 2).sum() <= 3


@pytest.mark.filterwarnings("ignore:Be aware that when using")
def test_it_resumes_exactly_and_loads_without_data():
    unbroken, resumed = linear(report_accuracies=False), linear(report_accuracies=False)
    saver = ModelCheckpoint("saved", "{step}", every_n_train_steps=20, save_top_k=-1, save_last=True)
    fit(unbroken, 50, noisy_blobs()[0], saver, enable_checkpointing=True)
    fit(resumed, 50, noisy_blobs()[0], ckpt_path="saved/step=20.ckpt")
    assert torch.equal(resumed.weights, unbroken.weights)
    assert (unbroken.csv_path.name, resumed.csv_path.name) == ("suspects.csv", "suspects-v1.csv")
    loaded = SampleReweighting.load_from_checkpoint("saved/last.ckpt", model=nn.Linear(20, 3), weights_only=True)
    assert torch.equal(loaded.suspects, unbroken.suspects)
    fewer = NoisyLabelDataModule(TensorDataset(*blobs(90, 0)), TensorDataset(*blobs(30, 1)))
    with pytest.raises(SetupError, match="training set has changed"):
        fit(linear(), 50, fewer, ckpt_path="saved/step=20.ckpt")


def test_without_a_trusted_set_right_labels_are_left_alone_and_the_run_says_so(messages):
    module, data = linear(), NoisyLabelDataModule(TensorDataset(*blobs(120, 0)))
    fit(module, 20, data)
    assert len(module.suspects) == 0
    assert module.estimated_wrong < 1
    assert set(module.accuracies) == {"no_cleaning", "reweighted"}
    assert "No gain is shown for the cleaned data" in messages.getvalue()
    assert (~module.in_lower).nonzero()[:, 0].tolist() == sorted(data.upper.indices + data._held.indices)


@pytest.mark.parametrize("plugins", [list, lambda: [AsyncCheckpointIO()]], ids=["plain", "async"])
def test_the_best_and_the_last_checkpoint_have_the_findings(plugins):
    (inputs, labels, wrong), module = moved(), linear()
    savers = [ModelCheckpoint("last", save_last=True), ModelCheckpoint("best", monitor="val/loss", mode="max")]
    data = NoisyLabelDataModule(TensorDataset(inputs, labels))
    fit(module, 3, data, *savers, enable_checkpointing=True, plugins=plugins())
    for path in (savers[0].best_model_path, savers[0].last_model_path, savers[1].best_model_path):
        loaded = SampleReweighting.load_from_checkpoint(path, model=nn.Linear(20, 3), weights_only=True)
        assert sorted(loaded.suspects.tolist()) == wrong
        assert loaded.accuracies == module.accuracies != {}


def test_corrected_labels_refresh_a_second_fit_and_stop_a_resume():
    (inputs, labels, _), module = moved(), linear(report_accuracies=False)
    data = NoisyLabelDataModule(TensorDataset(inputs, labels))
    fit(module, 2, data).save_checkpoint("before.ckpt")
    labels.copy_(torch.arange(90) % 3)[10] = 0
    fit(module, 2, data)
    assert module.suspects.tolist() == [10]
    assert all(int(row["label"]) == labels[int(row["path"])] for row in read(module.csv_path))
    with pytest.raises(SetupError, match=r"9 labels differ.*row 0"):
        fit(linear(), 4, data, ckpt_path="before.ckpt")


@pytest.mark.filterwarnings("ignore:Be aware that when using", "ignore:The loaded checkpoint", "ignore:You're resuming")
def test_a_checkpoint_of_format_1_keeps_its_suspects_and_goes_on():
    path = REPOSITORY / "tests" / "fixtures" / "format-1" / "reweighting.ckpt"
    saved = torch.load(path, weights_only=True)["state_dict"]
    loaded = SampleReweighting.load_from_checkpoint(path, model=nn.Linear(20, 3), weights_only=True)
    torch.testing.assert_close({name: loaded.state_dict()[name] for name in saved}, dict(saved), rtol=0, atol=0)
    flagged = (saved["weights"] < 0.5) & (saved["suggested_labels"] != saved["given_labels"])
    assert sorted(loaded.suspects.tolist()) == flagged.nonzero()[:, 0].tolist() != []
    (data, wrong), module = noisy_blobs(), linear(report_accuracies=False)
    fit(module, 22, data, ckpt_path=path)
    assert wrong[module.suspects].sum() > 0.9 * wrong.sum()


@pytest.mark.parametrize("precision", ["64-true", "bf16-mixed"])
def test_other_precisions_and_a_plain_list_of_samples(precision):
    train, trusted = ([(row, int(label)) for row, label in zip(*blobs(n, n), strict=True)] for n in (60, 30))
    module = linear()
    trainer(30, precision=precision).fit(module, NoisyLabelDataModule(train, trusted, 16))
    assert module.accuracies["reweighted"] > 0.8


def test_mistakes():
    inputs, labels = blobs(30, 0)
    good = TensorDataset(inputs, labels)
    for module, data, message in (
        (SampleReweighting(nn.Linear(20, 2)), NoisyLabelDataModule(good, good), r"3 classes \(row 2 of"),
        (SampleReweighting(nn.Linear(19, 3)), NoisyLabelDataModule(good), r"fails on inputs of shape \(20,\)"),
        (linear(), NoisyLabelDataModule(good, TensorDataset(inputs[:3], labels[:3])), "too few to hold back"),
        (linear(), torch.utils.data.DataLoader(good), "Pass `NoisyLabelDataModule"),
    ):
        with pytest.raises(SetupError, match=message):
            fit(module, 2, data)
    with pytest.raises(SetupError, match=r"`model` got 'resnet-18'.*resnet18"):
        SampleReweighting("resnet-18")


def test_a_size_that_a_named_model_cannot_take_names_the_option(folders):
    with pytest.raises(SystemExit, match=r"squeezenet1_1 fails.*--data.image_size"):
        main([*folders[:-2], "--model.model=squeezenet1_1", "--data.image_size=8", "--trainer.max_steps=1"])


def test_pretrained_weights_fill_all_but_the_last_layer():
    source = torchvision.models.squeezenet1_1().state_dict()
    with patch("torchvision.models.WeightsEnum.get_state_dict", return_value=source):
        model = named_models.build("squeezenet1_1", 3, pretrained=True)
    assert torch.equal(model.features[0].weight, source["features.0.weight"])
    assert model(torch.zeros(1, 3, 32, 32)).shape == (1, 3)


NETWORK = """
from torch import nn

class Tiny(nn.Sequential):
    def __init__(self, classes: int = 2):
        super().__init__(nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(3, classes))
"""


@pytest.fixture
def folders(tmp_path, monkeypatch):
    monkeypatch.setattr("sys.argv", ["lightning-bilevel"])
    write_colours(tmp_path / "train", 12)
    write_colours(tmp_path / "trusted", 10, seed=1)
    return ["fit", "--model", "SampleReweighting", "--data.train", "train", "--data.trusted", "trusted"]


def test_the_folder_route_with_the_users_own_class(folders, tmp_path):
    (tmp_path / "own_network.py").write_text(NETWORK)
    for folder in ("train", "trusted"):
        (tmp_path / folder / "red").rename(tmp_path / folder / "=1+$x_$")
    stray = (tmp_path / "train" / "blue" / "blue-0.png").rename(tmp_path / "train" / "=1+$x_$" / '=é, "a".PNG')
    main([*folders, "--model.model=own_network.Tiny", "--model.model.classes=3", "--trainer.max_steps=20"])
    rows = read("lightning_logs/version_0/suspects.csv")
    assert len(rows) == 36
    assert [rows[0][key] for key in ("path", "label", "suggested_label")] == [str(stray), "'=1+$x_$", "blue"]
    assert not any(cell.startswith("=") for row in rows for cell in row.values())
    tags = EventAccumulator("lightning_logs/version_0").Reload().Tags()
    assert tags["images"] == ["cleaning/most_suspect"]
    assert {"cleaning/no_cleaning", "cleaning/trusted_only", "cleaning/reweighted"} <= set(tags["scalars"])


@pytest.mark.slow
def test_the_folder_route_with_a_torchvision_name(folders):
    options = ["--model.model=squeezenet1_1", "--model.report_accuracies=false", "--data.image_size=32"]
    main([*folders, *options, "--data.batch_size=4", "--trainer.max_steps=2"])
    path = "lightning_logs/version_0/checkpoints/last.ckpt"
    module = SampleReweighting.load_from_checkpoint(path, weights_only=True)
    assert module(torch.zeros(2, 3, 32, 32)).shape == (2, 3)
    written = [float(row["weight"]) for row in read("lightning_logs/version_0/suspects.csv")]
    assert written == pytest.approx(module.weights.sort().values.tolist(), rel=1e-3)
    main(["validate", "--ckpt_path", path])


def test_a_comparison_draws_conclusions_from_its_full_runs_alone():
    options = {"seeds": 1, "max_steps": 10, "search": "paper", "search_trials": 2, "search_steps": 3}
    with patch("lightning_bilevel.labels.reweighting.accuracies.train_afresh", wraps=train_afresh) as refits:
        found = compare(linear, noisy_blobs()[0], solvers=[SOBA()], progress_bar=False, **options)
    assert refits.call_count == 3
    assert [path.parent.name for path in found.folder.rglob("suspects*.csv")] == ["seed_0"]
