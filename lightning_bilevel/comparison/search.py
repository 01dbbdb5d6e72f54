"""Searches a solver's step sizes, with the same number of trials for every solver."""

import copy
import itertools
import math
import random
from collections.abc import Callable, Iterator, Sequence
from statistics import fmean
from typing import Any, Literal

from lightning_bilevel.comparison.record import RunRecord
from lightning_bilevel.comparison.refits import SCORE
from lightning_bilevel.solvers import Solver

Rule = Literal["paper", "feasible", "refit"]
Place = tuple[int, ...]

GRIDS = {
    "paper": [float(f"{digit}e{power}") for power in range(-6, -1) for digit in (1, 3, 5, 7, 9)],
    "feasible": [float(f"{digit}e{power}") for power in range(-4, 4) for digit in (1, 3)],
    # Coarse, since all steps that are too small to move x get one score, and a search must get across them.
    "refit": [float(f"3e{power}") for power in range(-4, 3)],
}


def step_names(solver: Solver[Any]) -> list[str]:
    return [name for name in solver.step_arguments if isinstance(getattr(solver, name, None), float)]


def score(rule: Rule, trial: RunRecord, probe: RunRecord) -> float:
    """Lower is better. "paper" is the lowest f seen. "feasible" is f + ‖v‖ over the trial's last tenth, each
    as a fraction of its size at the start, so that an infeasible point earns nothing by its low f.
    "refit" is f after one."""
    if trial.diverged:
        return math.inf
    if rule == "refit":
        return trial.final[SCORE]
    if rule == "paper":
        return min(trial.values("bilevel/upper_loss"))
    total = 0.0
    for name in ("bilevel/upper_loss", "bilevel/feasibility"):
        values = trial.values(name)
        total += fmean(values[-math.ceil(len(values) / 10) :]) / (max(map(abs, probe.values(name)), default=0) or 1.0)
    return total


def search(
    solver: Solver[Any], grid: Sequence[float], trials: int, judge: Callable[[Solver[Any]], float]
) -> Solver[Any]:
    """The best of `trials` settings on the grid, or the solver as it is if all of them diverge."""
    names, scores = step_names(solver), dict[Place, float]()

    def at(place: Place) -> Solver[Any]:
        candidate = copy.copy(solver)
        vars(candidate).update({name: grid[index] for name, index in zip(names, place, strict=True)})
        return candidate

    own = tuple(min(range(len(grid)), key=lambda i: abs(math.log(grid[i] / getattr(solver, n)))) for n in names)
    for place in _places(own, len(grid), trials, scores):
        if place not in scores:
            scores[place] = judge(at(place))
        if len(scores) == trials:
            break
    best = min(scores, key=scores.__getitem__)
    return at(best) if scores[best] < math.inf else solver


def _places(own: Place, size: int, trials: int, scores: dict[Place, float]) -> Iterator[Place]:
    """The solver's own steps, equal steps across the grid, a pattern search around the best, then the rest."""
    yield own
    spread = max(2, trials // 5)
    yield from (((size - 1) * k // (spread - 1),) * len(own) for k in range(spread))
    stride = max(1, size // 4)
    while stride:
        best = min(scores, key=scores.__getitem__)
        for axis, move in itertools.product(range(len(own)), (stride, -stride)):
            yield (*best[:axis], min(max(best[axis] + move, 0), size - 1), *best[axis + 1 :])
        if best == min(scores, key=scores.__getitem__):
            stride //= 2
    rest = list(itertools.product(range(size), repeat=len(own)))
    random.Random(0).shuffle(rest)
    yield from sorted(rest, key=lambda place: math.dist(place, best))
