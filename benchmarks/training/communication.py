"""What a step sends between processes, and how often it waits for the device."""

from collections import Counter
from collections.abc import Iterator
from typing import Any
from unittest.mock import patch

import lightning as L
import torch
from torch.utils.data import TensorDataset

from benchmarks.running import Row, silent_trainer
from lightning_bilevel import BOME, F2SA, MEHA, SOBA, TPHSD, AdaptiveTPHSD, BilevelDataModule, CIFAR10Problem, LowerOnly
from lightning_bilevel.derivatives import Oracle
from lightning_bilevel.derivatives.distributed.ranks import Ranks

WARM, COUNTED = 20, 20
ROUNDS = 300
"""The default solver's steps differ within a round, so it is counted over several."""


def reductions() -> Iterator[Row]:
    """Counts the calls that are an all-reduce under DDP. Their sizes do not depend on the number of processes."""
    counts: Counter[str] = Counter()
    mean, read = Ranks.mean, Oracle.read

    def counted_mean(self: Ranks, compute: Any, sizes: list[int], like: torch.Tensor) -> Any:
        counts.update(reductions=1, bytes=(sum(size or 1 for size in sizes) + 1) * like.element_size())
        return mean(self, compute, sizes, like)

    def counted_read(self: Oracle, *scalars: torch.Tensor) -> Any:
        counts.update(reads=1)
        return read(self, *scalars)

    class Reset(L.Callback):
        def on_train_batch_start(self, trainer: L.Trainer, *_: Any) -> None:
            if trainer.global_step == WARM:
                counts.clear()

    torch.manual_seed(0)  # How often the adaptive solvers measure the curvature depends on the data.
    images = TensorDataset(torch.randn(64, 3, 32, 32), torch.randint(10, (64,)))
    solvers = {
        "AdaptiveTPHSD": AdaptiveTPHSD(),
        "TPHSD in TMG": TPHSD(1e-4, 1e-6, tolerance=1e-9),
        "TPHSD in FRG": TPHSD(1e-4, 1e-6, tolerance=1e-9, restore_when_infeasible=True),
        "BOME": BOME(1e-4, 1e-4, 1e-4),
        **{kind.__name__: kind(1e-4, 1e-4) for kind in (MEHA, F2SA, SOBA)},
        "LowerOnly": LowerOnly(measure_upper=False),
    }
    for name, solver in solvers.items():
        module = CIFAR10Problem(per="layer", solver=solver)
        counted = ROUNDS if isinstance(solver, AdaptiveTPHSD) else COUNTED
        with patch.object(Ranks, "mean", counted_mean), patch.object(Oracle, "read", counted_read):
            silent_trainer(WARM + counted, Reset()).fit(module, BilevelDataModule(images, images, 8))
        calls, size, reads = (counts[key] / counted for key in ("reductions", "bytes", "reads"))
        gradient = 4 * sum(parameter.numel() for parameter in module.parameters())
        yield Row(
            f"A step of {name}",
            f"{calls:.3g} reductions, {size / 1e6:.2f} MB ({size / gradient:.1f} gradients), {reads:.3g} reads",
        )
