"""The default solver with no argument, against each standard job's usual method at the best of three rates."""

import argparse
import time
from collections.abc import Callable, Iterator
from functools import partial
from statistics import mean

from benchmarks.running import Row, print_table
from benchmarks.solvers.research import darts, denoising, distillation, pricing

JOBS = {
    "distillation": (distillation, (0.003, 0.01, 0.03), "%", "75%", lambda ours, _: ours >= 75),
    "darts": (darts, (0.025, 0.1, 0.3), "%", "within 1 point", lambda ours, usual: ours >= usual - 1),
    "denoising": (denoising, (0.001, 0.003, 0.01), " dB", "within 0.2 dB", lambda ours, usual: ours >= usual - 0.2),
}


def measured(method: Callable[[int], float], seeds: list[int]) -> tuple[float, list[float], float]:
    """The mean score, each seed's, and the seconds of one run."""
    began = time.process_time()
    scores = list(map(method, seeds))
    return mean(scores), scores, (time.process_time() - began) / len(seeds)


def rows(names: list[str], seeds: list[int]) -> Iterator[Row]:
    for name in (name for name in names if name in JOBS):
        job, rates, unit, required, holds = JOBS[name]
        ours, each, seconds = measured(job.ours, seeds)
        usual, _, theirs = max(measured(partial(job.usual, rate=rate), seeds) for rate in rates)
        figures = (
            f"{ours:.2f}{unit} ({', '.join(f'{score:.2f}' for score in each)}) against {usual:.2f}{unit}, "
            f"in {seconds / theirs:.1f}× the time of one of its runs"
        )
        yield Row(f"`{name}`", figures, required, holds(ours, usual))
    if "pricing" in names:
        most = max(pricing.costs())
        yield Row("`pricing`: the most gradient evaluations in a step", f"{most:,}", "1,000", most <= 1000)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=[*JOBS, "pricing"], default=[*JOBS, "pricing"])
    parser.add_argument("--seeds", nargs="+", type=int, default=[4, 5, 6], help="the design used 0 to 3")
    arguments = parser.parse_args()
    print_table(rows(arguments.only, arguments.seeds))
