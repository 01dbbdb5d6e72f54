"""`lightning-bilevel tune` on the config of an ordinary LightningCLI."""

from pathlib import Path

import lightning as L
import pytest
import torch
import yaml
from lightning.pytorch.cli import LightningCLI

from lightning_bilevel import SineProblem
from lightning_bilevel.cli import main
from tests.ordinary_support import Classifier, Skewed

SEARCH = "--search={lr: {low: 1e-3, high: 0.3, log: true}, data.batch_size: [32, 128]}"
CLASSES = ["--model=tests.ordinary_support.Classifier", "--data=tests.ordinary_support.Skewed"]
TRAINER = ["--trainer.max_epochs=2", "--trainer.accelerator=cpu", "--trainer.enable_progress_bar=false"]


@pytest.fixture(autouse=True)
def plain(monkeypatch):
    monkeypatch.setattr("sys.argv", ["lightning-bilevel"])
    monkeypatch.setattr("lightning_bilevel.tuning.saving._plot", lambda *_: b"")


def tuned():
    return yaml.safe_load(Path("tuning/version_0/tuned.yaml").read_text())


@pytest.mark.parametrize("flat", [True, False])
def test_the_user_s_own_cli_reads_the_tuned_config(flat):
    classes = (Classifier, Skewed) if flat else ()
    LightningCLI(*classes, args=["fit", *([] if flat else CLASSES), "--model.lr=0.002", *TRAINER])
    saved = ["--config", "lightning_logs/version_0/config.yaml", *(CLASSES if flat else [])]
    main(["tune", *saved, SEARCH, "--learn=[class_weights]", "--trainings=3"])
    again = LightningCLI(*classes, args=["fit", "--config=tuning/version_0/tuned.yaml"])
    best = Classifier.load_from_checkpoint("tuning/version_0/best.ckpt")
    assert again.model.hparams.lr == best.hparams.lr != 0.002
    torch.testing.assert_close(again.model.class_weights, best.class_weights)
    assert best.class_weights[1] > best.class_weights[0]
    assert again.datamodule.hparams.batch_size in (32, 128)


class Assembled(L.LightningModule):
    """The config gives it its network and its optimiser."""

    def __init__(self, net: torch.nn.Module):
        super().__init__()
        self.net = net

    def training_step(self, batch):
        return torch.nn.functional.cross_entropy(self.net(batch[0]), batch[1])

    def validation_step(self, batch):
        self.log("val_loss", self.training_step(batch))


ASSEMBLED = """
model:
  class_path: tests.cli.test_tune.Assembled
  init_args:
    net: {class_path: torch.nn.Linear, init_args: {in_features: 4, out_features: 2}}
optimizer: {class_path: Adam, init_args: {lr: 1e-5}}
lr_scheduler: {class_path: ExponentialLR, init_args: {gamma: 0.9}}
search:
  optimizer.lr: [0.01]
  net.out_features: {low: 2, high: 2}
"""


def test_the_parts_that_a_config_assembles_are_searched():
    Path("job.yaml").write_text(ASSEMBLED)
    main(["tune", "--config=job.yaml", CLASSES[1], *TRAINER])
    assert tuned()["optimizer"]["init_args"]["lr"] == 0.01
    assert (
        LightningCLI(args=["fit", "--config=tuning/version_0/tuned.yaml"]).trainer.optimizers[0].defaults["lr"] == 0.01
    )


def test_the_rate_of_a_solver_s_optimiser_and_a_note_on_x():
    solver = "{class_path: AdaptiveTPHSD, init_args: {lower_optimizer: {class_path: SGD, init_args: {lr: 1e-6}}}}"
    options = ["--model=SineProblem", "--model.seed=0", f"--model.solver={solver}", "--trainer.max_steps=10"]
    main(["tune", *options, "--search={lower_optimizer.lr: [0.01]}", "--trainings=2", "--trainer.accelerator=cpu"])
    kept = (
        SineProblem.load_from_checkpoint("tuning/version_0/best.ckpt").solver.lower_optimizer([torch.zeros(1)]).defaults
    )
    assert (
        tuned()["model"]["init_args"]["solver"]["init_args"]["lower_optimizer"]["init_args"]["lr"] == kept["lr"] == 0.01
    )
    assert Path("tuning/version_0/tuned.yaml").read_text().startswith("# No constructor takes 'x'")


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--config=flat.yaml"], "`model` has no `class_path`.*--model"),
        ([*CLASSES, "--search={lr: {low: 1}}"], "Give it `low` and `high`"),
        ([*CLASSES, "--search={lr: 0.1}"], "Give it `low` and `high`"),
        ([*CLASSES, "--search={rate: [1]}"], "`search` names 'rate'"),
        ([*CLASSES, SEARCH, "--sampler={class_path: optuna.samplers.Best}"], "`sampler` got"),
    ],
)
def test_mistakes_are_named(words, message):
    Path("flat.yaml").write_text("model: {lr: 0.1}")
    with pytest.raises(SystemExit, match=message):
        main(["tune", *words, *TRAINER])
