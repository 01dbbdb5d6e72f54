"""The paper's sine experiment: TPHSD at three momenta against BOME and MEHA, and the default solver.

Step sizes come from the paper's grid, by its rule of the lowest f in 100 steps, from one start.
"""

import argparse
from functools import partial
from pathlib import Path

from lightning_bilevel import BOME, MEHA, TPHSD, AdaptiveTPHSD, SineProblem, compare

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("runs/paper_sine"))
    parser.add_argument("--sizes", type=int, nargs="+", default=[10, 50, 100])
    parser.add_argument("--steps", type=int, default=1000)
    parser.add_argument("--trials", type=int, default=40, help="settings that each solver may try")
    arguments = parser.parse_args()

    solvers = {f"TPHSD, momentum {momentum}": TPHSD(momentum=momentum) for momentum in (0, 0.9, 0.99)}
    solvers |= {"BOME": BOME(), "MEHA": MEHA(), "AdaptiveTPHSD": AdaptiveTPHSD()}
    for n in arguments.sizes:
        found = compare(
            partial(SineProblem, n),
            solvers=solvers,
            seeds=1,
            max_steps=arguments.steps,
            search="paper",
            search_trials=arguments.trials,
            search_steps=min(100, arguments.steps),
            folder=arguments.output / f"n{n}",
            precision="64-true",
            limit_val_batches=0,
        )
        print(f"n = {n}, in {found.folder}\n{found}")
