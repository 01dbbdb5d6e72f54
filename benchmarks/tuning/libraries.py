"""One weight decay on a network: `tune` beside Betty's and BOAT's solvers at their best settings, judged by refit."""

import contextlib
import io
import math
import time
from collections.abc import Iterator
from functools import partial
from itertools import islice, product
from statistics import mean

from benchmarks.running import Row
from benchmarks.solvers import peers
from benchmarks.solvers.everyday.classic import decay_perceptron
from benchmarks.solvers.everyday.parts import Job, Variant
from benchmarks.solvers.everyday.scoring import Score, refitted, score
from benchmarks.tuning.timing import timed_tune

_START, _STEPS = 1e-5, 1500
"""The first decay, and the steps of y in one run of a peer."""
_SOLVERS = {
    "Betty": {"conjugate gradients": partial(peers.betty, "cg"), "finite difference": partial(peers.betty, "darts")},
    "BOAT": {"conjugate gradients": partial(peers.boat, "CG"), "unrolling": partial(peers.boat, "RAD")},
}
_INNER, _RATES = (10, 30), (0.1, 0.3)
"""Steps of y for each of x, and Adam's rate for x."""
_SGD = (0.3, 0.9)


def _run(job: Job, solver: partial, inner: int, rate: float) -> tuple[Score, float]:
    """The refit under the x that a peer ends with, and the time that the peer took."""
    parts = peers.Parts(peers.Decay(_START), job.build(_START).model, job.data.upper.tensors, job.data.lower.tensors)
    began = time.process_time()
    with contextlib.redirect_stdout(io.StringIO()):
        *_, x = islice(solver(inner, parts, rate, *_SGD), _STEPS // inner)
    spent, decay = time.process_time() - began, x.exp().item()
    return refitted(job, job.build(decay)) if 0 < decay < 1e3 else Score(math.inf, math.inf), spent


def libraries() -> Iterator[Row]:
    """Each library's setting is the one with the lowest mean validation loss of the refits, on these very seeds."""
    jobs = [decay_perceptron(Variant(seed)) for seed in range(3)]
    runs = [timed_tune(j.build(_START), j.data, lambda m, j=j: score(j, m).loss, max_steps=j.steps) for j in jobs]
    losses = [refitted(job, run.found.module).loss for job, run in zip(jobs, runs, strict=True)]
    yield Row("`tune`, with no setting", f"{_each(losses)} in {mean(run.ends[-1] for run in runs):.1f} s")
    if not peers.installed():
        yield Row("Betty and BOAT", "not run: see `benchmarks/solvers/peers.py` for how to install them")
        return
    for library, solvers in _SOLVERS.items():
        began = time.process_time()
        results = {
            (name, inner, rate): [_run(job, solvers[name], inner, rate) for job in jobs]
            for name, inner, rate in product(solvers, _INNER, _RATES)
        }
        ranked = sorted(results, key=lambda setting: mean(found.validation for found, _ in results[setting]))
        best, middle = results[ranked[0]], results[ranked[len(ranked) // 2]]
        yield Row(
            "{}, {} ({} inner steps, Adam at {})".format(library, *ranked[0]),
            f"{_each([found.loss for found, _ in best])} in {mean(spent for _, spent in best):.1f} s; its "
            f"{len(results)} settings and their refits took {(time.process_time() - began) / len(jobs):.0f} s a seed, "
            f"and the median one gave {mean(found.loss for found, _ in middle):.3f}",
        )


def _each(losses: list[float]) -> str:
    return f"{mean(losses):.3f} ({', '.join(f'{loss:.3f}' for loss in losses)})"
