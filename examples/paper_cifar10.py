"""The paper's CIFAR-10 experiment: TPHSD against BOME and MEHA, and the default solver.

Each of the three has four forms, for what the paper leaves open. Every form gets the same search of its step sizes,
and the best one by the paper's rule then runs on other seeds. The test images decide nothing.
"""

import argparse
from pathlib import Path
from typing import Any

from lightning_bilevel import BOME, MEHA, TPHSD, AdaptiveTPHSD, CIFAR10DataModule, CIFAR10Problem, Solver, compare

FORMS: dict[str, list[Solver[Any]]] = {
    "TPHSD": [
        TPHSD(0.02, 0.2, *exponents, restore_when_infeasible=prose)
        for exponents in ((0.1, 0.06), (0.2, 0.15))
        for prose in (True, False)
    ],
    "BOME": [BOME(inner_step=0.05, momentum=momentum, step_decay=decay) for momentum in (0, 0.9) for decay in (0, 0.1)],
    "MEHA": [MEHA(momentum=momentum, step_decay=decay) for momentum in (0, 0.9) for decay in (0, 0.1)],
}


class TestedEachEpoch(CIFAR10Problem):
    def validation_step(self, batch: Any, batch_idx: int) -> None:
        self.test_step(batch, batch_idx)


class WithTestImages(CIFAR10DataModule):
    def val_dataloader(self) -> Any:
        return self.test_dataloader()


def best_form(name: str, data: CIFAR10DataModule, arguments: argparse.Namespace) -> Solver[Any]:
    steps = min(100, arguments.steps)
    found = compare(
        TestedEachEpoch,
        data,
        solvers=FORMS[name],
        seeds=[0],
        max_steps=steps,
        search="paper",
        search_trials=arguments.trials,
        search_steps=steps,
        search_grid=[0.01, 0.02, 0.05, 0.1, 0.2, 0.4],
        folder=arguments.output / name,
        limit_val_batches=0,
    )
    finished = (run for run in found.runs if not run.diverged)
    return found.solvers[min(finished, key=lambda run: min(run.values("bilevel/upper_loss"))).name]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cifar10", type=Path, default=Path("data"), help="the root of CIFAR10DataModule")
    parser.add_argument("--output", type=Path, default=Path("runs/paper_cifar10"))
    parser.add_argument("--steps", type=int, default=1565, help="an epoch has 313")
    parser.add_argument("--trials", type=int, default=8, help="settings that each form may try")
    parser.add_argument("--seeds", type=int, nargs="+", default=[1, 2, 3])
    arguments = parser.parse_args()

    data = WithTestImages(arguments.cifar10)
    found = compare(
        TestedEachEpoch,
        data,
        solvers=[*(best_form(name, data, arguments) for name in FORMS), AdaptiveTPHSD()],
        seeds=arguments.seeds,
        max_steps=arguments.steps,
        refit=True,
        folder=arguments.output,
        metrics=["train/accuracy", "test/accuracy"],
    )
    print(f"{found}\nThe plots are in {found.folder}")
