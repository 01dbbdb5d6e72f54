"""Time and memory, each as a ratio of two things measured in one run."""

import argparse
from itertools import chain

from benchmarks.running import print_table
from benchmarks.solvers import cleaning_data, race
from benchmarks.training import communication, memory, networks, step_time


def main() -> None:
    sections = {
        "lenet": step_time.lenet,
        "sine": step_time.sine,
        "parameters": step_time.parameters,
        "samples": step_time.samples,
        "loading": step_time.loading,
        "resnet": lambda: networks.times(networks.Job(32, 64, noise=True)),
        "resnet_digits": lambda: networks.times(networks.Job(32, 64)),
        "transformer": lambda: networks.times(networks.Job(0, 64)),
        "memory": lambda: chain(*map(networks.memories, (networks.Job(32, 64, noise=True), networks.Job(0, 64)))),
        "memory224": lambda: networks.memories(networks.Job(224, 16, noise=True)),
        "growth": memory.growth,
        "reductions": communication.reductions,
        "race": lambda: race.race(arguments.fashion_mnist, arguments.peers),
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=sections, default=sections)
    parser.add_argument("--peers", default="", help="race only the methods whose names have this in them")
    cleaning_data.add_paths(parser)
    arguments = parser.parse_args()
    print_table(row for name in arguments.only for row in sections[name]())


if __name__ == "__main__":
    main()
