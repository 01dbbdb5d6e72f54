"""Solves the sine problem from a YAML file, then weighs the data of a classifier on digits and tunes it."""

import argparse
import logging
import shlex
import sys
import warnings
from pathlib import Path

import lightning as L
import torch
from optuna.distributions import FloatDistribution
from sklearn.datasets import load_digits
from torch import Tensor, nn
from torch.nn.functional import cross_entropy
from torch.utils.data import DataLoader, TensorDataset

from lightning_bilevel import cli, tune, weigh


def solve_sine(folder: Path) -> None:
    config = Path(__file__).parent.parent / "configs" / "sine.yaml"
    options = ["--trainer.enable_progress_bar=false", "--trainer.enable_model_summary=false"]
    cli.main(["fit", f"--config={config}", f"--trainer.default_root_dir={folder}", *options])


def digits() -> tuple[Tensor, Tensor]:
    L.seed_everything(0, verbose=False)
    found, order = load_digits(), torch.randperm(1797)
    return torch.tensor(found.images, dtype=torch.float32)[order, None] / 8 - 1, torch.tensor(found.target)[order]


def noisy_digits() -> tuple[TensorDataset, TensorDataset, Tensor]:
    """Training digits, trusted ones, and which training labels are wrong."""
    images, labels = digits()
    wrong = torch.rand(1400) < 0.4
    noisy = (labels[:1400] + wrong * torch.randint(1, 10, (1400,))) % 10
    return TensorDataset(images[:1400], noisy), TensorDataset(images[1400:], labels[1400:]), wrong


def network() -> nn.Module:
    return nn.Sequential(nn.Flatten(), nn.Linear(64, 64), nn.GELU(), nn.Linear(64, 10))


def weigh_digits(folder: Path) -> None:
    train, trusted, wrong = noisy_digits()
    loaders = {"data": DataLoader(train, 64, shuffle=True), "val_dataloaders": DataLoader(trusted, 400)}
    found = weigh(Classifier(lr=0.003), **loaders, max_epochs=20, default_root_dir=folder, accelerator="cpu")
    lowest = found.table.score.nsmallest(int(wrong.sum())).index
    print(f"Of the {len(lowest)} lowest scores, {int(wrong[lowest].sum())} are those of wrong labels.")


class Classifier(L.LightningModule):
    """An ordinary module, which knows nothing of this library."""

    def __init__(self, lr: float = 1e-3, class_weights: tuple[float, ...] = (1.0,) * 10) -> None:
        super().__init__()
        self.save_hyperparameters()
        self.network = network()
        self.register_buffer("class_weights", torch.tensor(class_weights))

    def training_step(self, batch: list[Tensor]) -> Tensor:
        return (self.class_weights[batch[1]] * cross_entropy(self.network(batch[0]), batch[1], reduction="none")).mean()

    def validation_step(self, batch: list[Tensor]) -> None:
        self.log("val_loss", cross_entropy(self.network(batch[0]), batch[1]))

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.AdamW(self.parameters(), self.hparams.lr)


def tune_classifier(folder: Path) -> None:
    images, labels = digits()
    rows = torch.arange(1400)
    rows = rows[(labels[rows] < 7) | (rows % 10 == 0)]
    tune(
        Classifier(),
        DataLoader(TensorDataset(images[rows], labels[rows]), 64, shuffle=True),
        val_dataloaders=DataLoader(TensorDataset(images[1400:], labels[1400:]), 400),
        max_steps=200,
        learn=["class_weights"],
        search={"lr": FloatDistribution(1e-5, 0.3, log=True)},
        default_root_dir=folder,
        accelerator="cpu",
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("runs/demo"))
    output = parser.parse_args().output
    sys.argv[1:] = []  # The CLI would warn about these.
    torch.set_num_threads(1)  # More would only slow down tensors this small.
    logging.getLogger("lightning.pytorch.utilities.rank_zero").setLevel(logging.WARNING)
    warnings.filterwarnings("ignore", module="lightning[.]")

    print("1. The sine problem, under TPHSD as published. The optimum is an upper loss of 1.", flush=True)
    solve_sine(output / "sine")
    print("\n2. An ordinary classifier on digits, with 40% of the labels wrong: its samples, weighed.", flush=True)
    weigh_digits(output / "digits")
    print(
        "\n3. The same classifier with three rare digits: its learning rate and ten class weights, tuned.",
        flush=True,
    )
    tune_classifier(output / "classifier")
    command = [str(Path(sys.executable).with_name("tensorboard")), "--logdir", str(output)]
    print(f"\nFor the charts, run:\n  {shlex.join(command)}")
