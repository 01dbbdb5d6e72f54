"""`tune` against grids, Optuna, Betty and BOAT. Each tuning's own table goes to the standard error."""

import argparse
from functools import partial
from itertools import product
from pathlib import Path

from benchmarks.running import print_table
from benchmarks.tuning.everyday import JOBS, everyday
from benchmarks.tuning.lenet import lenet
from benchmarks.tuning.libraries import libraries
from benchmarks.tuning.searches import searches

if __name__ == "__main__":
    sections = {
        **{make.__name__: lambda make=make: everyday(make, arguments.cifar10) for make in JOBS},
        "searches": lambda: searches(arguments.picture),
        "libraries": libraries,
        **{
            f"lenet_{per}_{start}": partial(lambda *choice: lenet(arguments.cifar10, *choice), per, start)
            for per, start in product(("model", "layer"), (0.005, 0.2))
        },
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=sections, default=sections)
    parser.add_argument("--cifar10", type=Path, default=Path("data"), help="the root of CIFAR10DataModule")
    parser.add_argument("--picture", type=Path, default=Path("runs/tuning.png"), help="for the plot of the searches")
    arguments = parser.parse_args()
    print_table(row for name in arguments.only for row in sections[name]())
