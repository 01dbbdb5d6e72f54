"""The paper's CIFAR-10 experiment: TPHSD against BOME and MEHA, and the default solver.

Each solver with step sizes gets the same search, by the lowest f in 100 steps. The test images are only plotted.
"""

import argparse
from pathlib import Path
from typing import Any

from lightning_bilevel import BOME, MEHA, TPHSD, AdaptiveTPHSD, CIFAR10DataModule, CIFAR10Problem, compare


class TestedEachEpoch(CIFAR10Problem):
    def validation_step(self, batch: Any, batch_idx: int) -> None:
        self.test_step(batch, batch_idx)


class WithTestImages(CIFAR10DataModule):
    def val_dataloader(self) -> Any:
        return self.test_dataloader()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cifar10", type=Path, default=Path("data"), help="the root of CIFAR10DataModule")
    parser.add_argument("--output", type=Path, default=Path("runs/paper_cifar10"))
    parser.add_argument("--steps", type=int, default=1565, help="an epoch has 313")
    parser.add_argument("--trials", type=int, default=8, help="settings that each solver may try")
    arguments = parser.parse_args()

    tphsd = TPHSD(0.02, 0.2, objective_decay=0.2, feasibility_decay=0.15, restore_when_infeasible=True)
    found = compare(
        TestedEachEpoch,
        WithTestImages(arguments.cifar10),
        solvers=[tphsd, BOME(inner_step=0.05), MEHA(), AdaptiveTPHSD()],
        seeds=1,
        max_steps=arguments.steps,
        search="paper",
        search_trials=arguments.trials,
        search_steps=min(100, arguments.steps),
        search_grid=[0.02, 0.05, 0.1, 0.2, 0.4],
        folder=arguments.output,
        metrics=["train/accuracy", "test/accuracy"],
    )
    print(f"{found}\nThe plots are in {found.folder}")
