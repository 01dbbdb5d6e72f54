"""Every solver on a small problem and on a network, with the same number of trials, scored by a refit."""

import argparse
from pathlib import Path
from typing import Any

import torch
from sklearn.datasets import load_digits
from torch import Tensor, nn
from torch.nn import functional
from torch.utils.data import DataLoader, TensorDataset

from benchmarks.running import prepare
from benchmarks.solvers.ridge import RidgeProblem
from lightning_bilevel import BilevelDataModule, BilevelLightningModule, LowerOnly, compare
from lightning_bilevel.comparison.race import DEFAULT_SOLVERS


class Digits(BilevelLightningModule):
    """A perceptron with one decay, which starts far too weak."""

    def __init__(self, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.net = nn.Sequential(nn.Linear(64, 32), nn.SiLU(), nn.Linear(32, 10))
        self.log_decay = nn.Parameter(torch.tensor(1e-4).log())

    def upper_parameters(self) -> list[Tensor]:
        return [self.log_decay]

    def upper_loss(self, batch: Any) -> Tensor:
        return functional.cross_entropy(self.net(batch[0]), batch[1])

    def lower_loss(self, batch: Any) -> Tensor:
        return self.upper_loss(batch) + self.log_decay.exp() * sum(w.square().sum() for w in self.net.parameters()) / 2

    def validation_step(self, batch: Any, batch_idx: int) -> None:
        self.log("test/loss", self.upper_loss(batch))


class Tested(BilevelDataModule):
    """Validates on a test set, which decides nothing."""

    test: TensorDataset

    def val_dataloader(self) -> DataLoader[Any]:
        return DataLoader(self.test, len(self.test))


def digits() -> dict[str, Any]:
    """400 digits to train on, a fifth of them with a random label, 400 for the upper loss, and 997 for testing."""
    generator, (inputs, labels) = torch.Generator().manual_seed(0), map(torch.tensor, load_digits(return_X_y=True))
    order = torch.randperm(len(labels), generator=generator)
    inputs, labels = (inputs[order].float() - 5) / 6, labels[order]
    labels[:80] = torch.randint(10, (80,), generator=generator)
    lower, upper, test = map(TensorDataset, inputs.tensor_split([400, 800]), labels.tensor_split([400, 800]))
    data = Tested(upper, lower, batch_size=100, steps_per_epoch=100)
    data.test = test
    return {"data": data, "metrics": ["test/loss"]}


JOBS = {
    "ridge": lambda: {"problem": RidgeProblem, "precision": "64-true", "seeds": [0]},
    "network": lambda: {"problem": Digits, "seeds": [0, 1, 2], **digits()},
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=JOBS, default=JOBS)
    parser.add_argument("--output", type=Path, default=Path("runs/solvers"))
    parser.add_argument("--steps", type=int, default=400)
    parser.add_argument("--trials", type=int, default=25)
    arguments = parser.parse_args()
    prepare()
    for name in arguments.only:
        found = compare(
            solvers=[LowerOnly(), *(kind() for kind in DEFAULT_SOLVERS)],
            max_steps=arguments.steps,
            search="refit",
            search_trials=arguments.trials,
            search_steps=arguments.steps,
            search_grid=[0.03, 0.3, 3, 30, 300],
            folder=arguments.output / name,
            progress_bar=False,
            accelerator="cpu",
            **JOBS[name](),
        )
        print(found, *found.solvers.values(), sep="\n", flush=True)
