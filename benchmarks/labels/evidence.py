"""`clean` beside cleanlab on made tables where few or no labels are wrong, or where the errors are hard to see."""

import argparse
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from sklearn.ensemble import HistGradientBoostingClassifier
from sklearn.linear_model import LogisticRegression

from benchmarks.labels.small import cleanlab_findings
from benchmarks.running import prepare
from lightning_bilevel import clean

Random = np.random.Generator


class Case(NamedTuple):
    """`counted` marks the rows whose flagged share is reported."""

    features: Any
    labels: Any
    counted: Any


def coin_flips(random: Random) -> Case:
    return Case(random.normal(size=(250, 5)), random.choice(2, 250), np.ones(250, dtype=bool))


def weak_features(random: Random) -> Case:
    """The best classifier misses a third of the labels, none of which is wrong."""
    features = random.normal(size=(250, 6))
    return Case(features, (features[:, 0] > random.logistic(size=250)).astype(int), np.ones(250, dtype=bool))


def rare_class(random: Random) -> Case:
    rare = random.random(3000) < 0.02
    return Case(random.normal(size=(3000, 6)) + 1.5 * np.eye(6)[0] * rare[:, None], rare.astype(int), rare)


def blobs(rows: int, width: int, apart: float, errors: int, copies: int, random: Random) -> Case:
    """Three classes, each moved along a column of its own. Copies differ by a hundredth of the spread."""
    truth, wrong = np.arange(rows) % 3, random.permutation(rows) < errors
    features = (apart * np.eye(3, width)[truth] + random.normal(size=(rows, width))).repeat(copies, 0)
    labels = (truth + wrong * random.integers(1, 3, rows)) % 3
    return Case(features + 0.01 * random.normal(size=features.shape), labels.repeat(copies), wrong.repeat(copies))


CASES: dict[str, tuple[int, Callable[[Random], Case]]] = {
    "Coin flips": (60, coin_flips),
    "A rare class": (20, rare_class),
    "Weak features": (20, weak_features),
    "5 errors in 100 rows": (20, partial(blobs, 100, 4, 5, 5, 1)),
    "10 errors in 150 rows": (20, partial(blobs, 150, 8, 5, 10, 1)),
    "45 errors in 150 rows": (20, partial(blobs, 150, 8, 3, 45, 1)),
    "20 errors in 200 samples": (10, partial(blobs, 200, 12, 3, 20, 1)),
    "Five near copies of each": (10, partial(blobs, 200, 12, 3, 20, 5)),
    "2,000 columns": (6, partial(blobs, 600, 2000, 3, 60, 1)),
}


def ours(case: Case) -> Any:
    return clean(pd.DataFrame(case.features), case.labels).table["suspect"].to_numpy()


def theirs(model: Any, case: Case) -> Any:
    return cleanlab_findings(model, case.features, case.labels)[0]


def cell(method: Callable[[Case], Any], cases: list[Case]) -> str:
    runs = [(method(case), case.counted) for case in cases]
    counted, others = [flags[rows].mean() for flags, rows in runs], [flags[~rows].sum() for flags, rows in runs]
    return f"{np.mean(counted):.0%} ({min(counted):.0%}–{max(counted):.0%}), {np.mean(others):.1f}"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=CASES, default=list(CASES))
    names = parser.parse_args().only
    prepare()
    warnings.simplefilter("ignore")
    models = (LogisticRegression(max_iter=500), HistGradientBoostingClassifier(random_state=0))
    print("| Case | Files | Ours | cleanlab, logistic | cleanlab, trees |\n" + "|---" * 5 + "|")
    for name in names:
        count, make = CASES[name]
        cases = [make(np.random.default_rng(1000 + seed)) for seed in range(count)]
        cells = (cell(method, cases) for method in (ours, *(partial(theirs, model) for model in models)))
        print(f"| {name} | {count} | {' | '.join(cells)} |", flush=True)
