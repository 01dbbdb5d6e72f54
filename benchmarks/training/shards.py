"""A perceptron of two million weights, in one process and sharded over two: the distance, and the solver's state."""

import os
from collections.abc import Iterator
from typing import Any

import torch
from lightning.pytorch.strategies import ModelParallelStrategy
from torch import nn
from torch.distributed.fsdp import fully_shard
from torch.utils.data import TensorDataset

from benchmarks.running import Row, prepare, print_table, silent_trainer
from lightning_bilevel import SOBA, TPHSD, AdaptiveTPHSD, BilevelDataModule, LearnedWeightDecay, Solver
from lightning_bilevel.derivatives.batches import tensors_in
from lightning_bilevel.derivatives.distributed.sharding import is_sharded, pack
from lightning_bilevel.solvers.storage import dump_state

STEPS = 100
SOLVERS = (AdaptiveTPHSD, TPHSD, SOBA)


class Perceptron(LearnedWeightDecay):
    def __init__(self, solver: Solver[Any]) -> None:
        torch.manual_seed(0)
        layers = nn.Linear(64, 1400), nn.GELU(), nn.Linear(1400, 1400), nn.GELU(), nn.Linear(1400, 10)
        super().__init__(nn.Sequential(*layers), per="layer", solver=solver)

    def configure_model(self) -> None:
        if self.device_mesh is not None:
            for part in (*self.model[::2], self.model):
                fully_shard(part, mesh=self.device_mesh["data_parallel"])


def run(kind: type, ranks: int) -> tuple[torch.Tensor, int]:
    """All parameters after the fit, and the most numbers that a process has in its solver's state."""
    module = Perceptron(kind(hessian_product="finite_difference"))
    inputs = torch.randn(1024, 64)
    labels = (inputs @ torch.randn(64, 10)).argmax(1)
    halves = (TensorDataset(inputs[half::2], labels[half::2]) for half in (0, 1))
    options = {"strategy": ModelParallelStrategy(2, 1), "devices": 2} if ranks > 1 else {}
    trainer = silent_trainer(STEPS, **options)
    trainer.fit(module, BilevelDataModule(*halves, batch_size=32 // ranks))
    size = sum(tensor.numel() for tensor in tensors_in(pack(dump_state(module.solver_state))))
    whole = [(p.full_tensor() if is_sharded(p) else p).detach().flatten() for p in module.parameters()]
    return torch.cat(whole), int(module.all_gather(size).max())


def rows(alone: list[tuple[torch.Tensor, int]], sharded: list[tuple[torch.Tensor, int]]) -> Iterator[Row]:
    for kind, (one, whole), (two, part) in zip(SOLVERS, alone, sharded, strict=True):
        gap, share = float((one - two).abs().max()), part / whole
        yield Row(f"{kind.__name__}: the largest difference after {STEPS} steps", f"{gap:.0e}", "1e-3", gap <= 1e-3)
        yield Row(f"{kind.__name__}: a process's state, over the unsharded one", f"{share:.2f}", "0.6", share <= 0.6)


if __name__ == "__main__":
    prepare()
    first = "LOCAL_RANK" not in os.environ  # Lightning starts this script again for the second process.
    alone = [run(kind, 1) for kind in SOLVERS] if first else []
    sharded = [run(kind, 2) for kind in SOLVERS]
    if first:
        print_table(rows(alone, sharded))
