"""Rounds of review on CIFAR-10N, with the true labels as the reviewer: the errors found for each 100 looked at."""

import argparse

import numpy as np
from sklearn.model_selection import cross_val_predict

from benchmarks.labels import sets
from benchmarks.labels.quality import SCOREBOARD_C, logistic
from benchmarks.running import prepare
from benchmarks.solvers.cleaning_data import resnet_features
from lightning_bilevel import clean
from lightning_bilevel.data.images import read_images

IMAGES, ROUNDS, EACH = 10_000, 4, 400


def ours(features: np.ndarray, given: np.ndarray, truth: np.ndarray, learn: bool) -> list[int]:
    """The rows in the order in which they are looked at."""
    found, seen = clean(features, given), []
    for _ in range(ROUNDS):
        seen += found.table.probability_wrong.drop(seen).nlargest(EACH).index.tolist()
        if learn and len(seen) < ROUNDS * EACH:
            decisions = found.decisions()[:1].loc[[0] * len(seen)]
            decisions = decisions.assign(row=seen, label=given[seen], decision="relabel", new_label=truth[seen])
            found = clean(features, given, trusted=decisions)
    return seen


def cleanlab(features: np.ndarray, given: np.ndarray, truth: np.ndarray, learn: bool) -> list[int]:
    from cleanlab.rank import get_label_quality_scores

    labels, seen = given.copy(), []
    for turn in range(ROUNDS):
        if learn or not turn:
            beliefs = cross_val_predict(logistic(SCOREBOARD_C), features, labels, cv=5, method="predict_proba")
            quality = get_label_quality_scores(labels, beliefs)
        quality[seen] = np.inf
        seen += quality.argsort()[:EACH].tolist()
        labels[seen] = truth[seen]
    return seen


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=sets.PEOPLE, default=sets.PEOPLE[:2])
    sets.add_paths(parser)
    paths = parser.parse_args()
    prepare()
    rows = sets.cifar10n_rows(paths)[:11_000]
    files = [paths.cifar10 / "cifar10" / row["path"] for row in rows]
    features = sets.kept(paths.cache / "cifar10n-0.pt", lambda: resnet_features(read_images(files, 32)))[
        :IMAGES
    ].numpy()
    features = (features - features.mean(0)) / features.std(0).clip(1e-6)
    print(
        f"| Labels | Ranking | {' | '.join(f'Round {n + 1}' for n in range(ROUNDS))} | All |\n{'|---' * (ROUNDS + 3)}|"
    )
    for name in paths.only:
        given, truth = (np.array([int(row[column]) for row in rows[:IMAGES]]) for column in (name, "clean"))
        for method, learn in ((ours, True), (ours, False), (cleanlab, True), (cleanlab, False)):
            errors = 100 * (given != truth)[method(features, given, truth, learn)].reshape(ROUNDS, EACH).mean(1)
            cells = " | ".join(f"{figure:.1f}" for figure in (*errors, errors.mean()))
            print(f"| {name} | {method.__name__}, {'renewed' if learn else 'once'} | {cells} |", flush=True)
