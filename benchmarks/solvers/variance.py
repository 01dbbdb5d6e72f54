"""How many sample gradients TPHSD needs for a feasibility of 1e-6: on full batches, on minibatches, and corrected.

Each form gets the best of the same feasibility steps. The objective step is tiny for all of them, since TPHSD's
feasibility cannot fall below about η/θ times ‖d‖, with or without noise.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import lightning as L
import torch
from torch import Tensor, nn
from torch.nn import functional
from torch.utils.data import TensorDataset

from benchmarks.running import Row, print_table, silent_trainer
from lightning_bilevel import TPHSD, BilevelDataModule, BilevelLightningModule, DivergenceError, VarianceReducedTPHSD

LOWER, UPPER, FEATURES, BATCH = 50_000, 5_000, 30, 200
GOAL, MOST_STEPS = 1e-6, 3000
SETTINGS = {"objective_step": 1e-6, "objective_decay": 0.1, "feasibility_decay": 0.06, "momentum": 0.9}
LOSSES = {
    "Ridge": (lambda outputs, targets: functional.mse_loss(outputs, targets) / 2, (0.5, 1.0, 2.0)),
    "Logistic": (functional.binary_cross_entropy_with_logits, (10.0, 30.0, 60.0)),
}
"""Each with the feasibility steps to try."""


class Linear(BilevelLightningModule):
    """One decay. It counts the samples of every pass. By a finite difference, a product with H is one pass."""

    def __init__(self, loss: Callable[[Tensor, Tensor], Tensor], **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.x, self.y = nn.Parameter(torch.tensor(-4.0).double()), nn.Parameter(torch.zeros(FEATURES).double())
        self.loss, self.samples = loss, 0

    def upper_parameters(self) -> list[Tensor]:
        return [self.x]

    def upper_loss(self, batch: Any) -> Tensor:
        self.samples += len(batch[0])
        return self.loss(batch[0] @ self.y, batch[1])

    def lower_loss(self, batch: Any) -> Tensor:
        return self.upper_loss(batch) + self.x.exp() * self.y.square().sum() / 2


class Watch(L.Callback):
    """The feasibility on all the data, without the library, at every tenth step. It stops the run at the goal."""

    def __init__(self, lower: TensorDataset) -> None:
        self.lower, self.least = lower.tensors, float("inf")

    def on_train_batch_end(self, trainer: L.Trainer, module: Any, *_: Any) -> None:
        if trainer.global_step % 10 == 0:
            loss = module.loss(self.lower[0] @ module.y, self.lower[1]) + module.x.exp() * module.y.square().sum() / 2
            self.least = min(self.least, float(torch.autograd.grad(loss, module.y)[0].norm()))
            trainer.should_stop = self.least <= GOAL


class Outcome(NamedTuple):
    feasibility: float
    passes: float
    """Sample gradients, over the number of lower samples."""
    step: float

    def __str__(self) -> str:
        return f"{self.feasibility:.0e} after {self.passes:.0f} passes, with θ₀ = {self.step:g}"


def datasets(name: str) -> tuple[TensorDataset, TensorDataset]:
    """The upper and the lower one. The features' variances span a factor of 4."""
    generator = torch.Generator().manual_seed(0)
    inputs = torch.randn(UPPER + LOWER, FEATURES, generator=generator).double() * torch.linspace(0.5, 1, FEATURES)
    noisy = inputs.sum(1) / FEATURES**0.5 + torch.randn(len(inputs), generator=generator)
    targets = noisy if name == "Ridge" else (noisy > 0).double()
    return TensorDataset(inputs[:UPPER], targets[:UPPER]), TensorDataset(inputs[UPPER:], targets[UPPER:])


def best(name: str, solver: Callable[..., TPHSD], batch_size: int) -> Outcome:
    (loss, steps), (upper, lower), outcomes = LOSSES[name], datasets(name), []
    for step in steps:
        module = Linear(loss, solver=solver(feasibility_step=step, hessian_product="finite_difference", **SETTINGS))
        trainer = silent_trainer(MOST_STEPS, watch := Watch(lower), precision="64-true")
        try:
            trainer.fit(module, BilevelDataModule(upper, lower, batch_size))
        except DivergenceError:
            continue
        outcomes.append(Outcome(watch.least, module.samples / LOWER, step))
    return min(outcomes, key=lambda outcome: (max(outcome.feasibility, GOAL), outcome.passes))


def rows() -> Iterator[Row]:
    for name in LOSSES:
        yield Row(f"{name}: TPHSD on full batches", str(full := best(name, TPHSD, LOWER)))
        yield Row(f"{name}: TPHSD on minibatches", str(best(name, TPHSD, BATCH)))
        ours = best(name, partial(VarianceReducedTPHSD, period=LOWER // BATCH // 5), BATCH)
        met = ours.feasibility <= GOAL and ours.passes < full.passes
        yield Row(f"{name}: VarianceReducedTPHSD", str(ours), "1e-6, in fewer than full batches", met)


if __name__ == "__main__":
    print_table(rows())
