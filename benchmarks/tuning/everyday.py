"""`tune` on those everyday jobs that have one value, against the best of a fine grid."""

import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from statistics import mean

import numpy as np

from benchmarks.running import Row
from benchmarks.solvers.everyday import classic, further
from benchmarks.solvers.everyday.parts import Job, Variant
from benchmarks.solvers.everyday.scoring import EACH_ONCE, refitted, score
from benchmarks.tuning.timing import timed_tune

_NO_NETWORK = [Variant(0, False), Variant(1, True), Variant(2, False)]
_SPACING = 1.35
"""Between the values of the fine grid, which spans those of the job's own."""

JOBS: dict[Callable[[Variant], Job], list[Variant]] = {
    classic.decay_perceptron: EACH_ONCE,
    classic.decay_linear: _NO_NETWORK,
    classic.decay_convolutions: [Variant(0, True, False), Variant(1, True, True)],
    classic.input_noise: EACH_ONCE,
    classic.lasso: _NO_NETWORK,
    classic.total_variation: [Variant(seed) for seed in range(3)],
    further.plain_ridge: _NO_NETWORK,
}


def everyday(make: Callable[[Variant], Job], root: Path) -> Iterator[Row]:
    """The grid's best is chosen on the validation split, as tune's is. Both are judged by a refit's test loss."""
    runs = []
    for variant in JOBS[make]:
        job = make(variant._replace(cifar10=root))
        low, high = min(job.grid) / _SPACING, max(job.grid) * _SPACING
        values = np.geomspace(low, high, round(np.log(high / low) / np.log(_SPACING)) + 1).tolist()
        grid = {value: refitted(job, job.build(value), exactly=False) for value in values}
        best = min(grid, key=lambda value: grid[value].validation)
        for start in (*job.starts, best):
            run = timed_tune(job.build(start), job.data, lambda m, job=job: score(job, m).loss, max_steps=job.steps)
            ratio = refitted(job, run.found.module, exactly=False).loss / grid[best].loss
            early = run.scores[run.kept_after(4)] / grid[best].loss
            runs.append((ratio, f"{variant}, from {start:.2g}", early, len(run.scores), run.overhead))
            print(runs[-1], f"grid: {best:.3g}, {grid[best]}", run.found.summary(), sep="\n", file=sys.stderr)
    (worst, where, *_), name = max(runs), f"`{make.__name__}`"
    ratios, _, earlies, trainings, overheads = zip(*runs, strict=True)
    near = f"{sum(ratio <= 1.03 for ratio in ratios)} of {len(runs)} runs within 3%"
    measured = f"mean {mean(ratios):.3f}, worst {worst:.3f} ({where}), {near}"
    yield Row(f"{name}: the refit's test loss over the grid's", measured, "1.03", worst <= 1.03)
    yield Row(f"{name}: runs within 3% after 4 trainings", f"{sum(early <= 1.03 for early in earlies)}", target="all")
    yield Row(f"{name}: trainings, and the time over theirs", f"{mean(trainings):.1f} and {mean(overheads):.2f}×")
