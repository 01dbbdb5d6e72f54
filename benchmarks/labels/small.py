"""`clean` beside cleanlab on small tables, texts and images, with a tenth of the labels flipped at random.

cleanlab gets five-fold probabilities from logistic regression and from boosted trees, both untuned.
"""

import argparse
import json
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from statistics import mean
from typing import Any

import numpy as np
import pandas as pd
from sklearn.datasets import load_digits
from sklearn.ensemble import HistGradientBoostingClassifier
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import average_precision_score, f1_score
from sklearn.model_selection import StratifiedKFold, cross_val_predict

from benchmarks.labels import sets
from benchmarks.running import prepare

Data = tuple[Any, Any]
"""A DataFrame or an array of features, and the right labels."""
_ROWS, _FLIPPED, _DRAWS = 2000, 0.1, 2


def mlbench(name: str, label: str, paths: argparse.Namespace) -> Data:
    import rdata

    frame = rdata.read_rda(paths.mlbench / "data" / f"{name}.rda", default_encoding="ascii")[name]
    frame = frame.rename(columns=str).drop(columns="Id", errors="ignore").sample(frac=1, random_state=0)[:_ROWS]
    return frame.drop(columns=label), frame[label]


def uci(file: str, paths: argparse.Namespace, **options: Any) -> Data:
    frame = pd.read_csv(paths.tables / file, sep=None, engine="python", **options).rename(columns=str)
    return frame.iloc[:, :-1], frame.iloc[:, -1]


def images(first: int, paths: argparse.Namespace) -> Data:
    """300 of CIFAR-10's in five classes, through the default encoder."""
    from lightning_bilevel.labels.cleaning.encoders import ImageEncoder

    folders = sorted((paths.cifar10 / "cifar10" / "train").iterdir())[first : first + 5]
    files = [file for folder in folders for file in sorted(folder.iterdir())[:60]]
    return ImageEncoder(None, None, 96).encode(files)[0].numpy(), [file.parent.name for file in files]


def glosses(paths: argparse.Namespace) -> Data:
    from lightning_bilevel.labels.cleaning.encoders import TextEncoder

    texts, topics = zip(*sets.glosses(paths)[:800], strict=True)
    return TextEncoder().encode(texts).numpy(), topics


DEVELOPMENT: dict[str, Callable[[argparse.Namespace], Data]] = {
    "Red wine": partial(uci, "winequality-red.csv"),
    "Adult": partial(uci, "adult-no-header.csv", header=None),
    "Vehicle": partial(mlbench, "Vehicle", "Class"),
    "Glass": partial(mlbench, "Glass", "Type"),
    "Satellite": partial(mlbench, "Satellite", "classes"),
    "DNA": partial(mlbench, "DNA", "Class"),
    "CIFAR-10, the first five classes": partial(images, 0),
    "WordNet": glosses,
    "Diabetes": partial(mlbench, "PimaIndiansDiabetes2", "diabetes"),
    "Sonar": partial(mlbench, "Sonar", "Class"),
    "Ionosphere": partial(mlbench, "Ionosphere", "Class"),
}
UNSEEN: dict[str, Callable[[argparse.Namespace], Data]] = {
    "Soybean": partial(mlbench, "Soybean", "Class"),
    "House votes": partial(mlbench, "HouseVotes84", "Class"),
    "Vowel": partial(mlbench, "Vowel", "Class"),
    "Letters": partial(mlbench, "LetterRecognition", "lettr"),
    "Shuttle": partial(mlbench, "Shuttle", "Class"),
    "Digits": lambda _: load_digits(return_X_y=True),
    "CIFAR-10, the last five classes": partial(images, 5),
}


def flipped(labels: Any, draw: int) -> tuple[Any, Any]:
    """The given labels, and which are wrong."""
    truth, random = pd.factorize(np.asarray(labels), sort=True)[0], np.random.default_rng(draw)
    wrong, classes = random.random(len(truth)) < _FLIPPED, truth.max() + 1
    return (truth + wrong * random.integers(1, classes, len(truth))) % classes, wrong


def ours(features: Any, given: Any, wrong: Any) -> list[float]:
    """The average precision, the F1 and the seconds."""
    from lightning_bilevel import clean

    began = time.process_time()
    table = clean(features, given).table
    seconds = time.process_time() - began
    return [average_precision_score(wrong, table.probability_wrong.fillna(0)), f1_score(wrong, table.suspect), seconds]


def cleanlab_findings(model: Any, features: Any, given: Any) -> tuple[Any, Any, float]:
    """Which labels it flags, their quality, and the seconds."""
    from cleanlab.filter import find_label_issues
    from cleanlab.rank import get_label_quality_scores

    numbers = pd.get_dummies(pd.DataFrame(features)).astype(float)
    numbers = ((numbers - numbers.mean()) / numbers.std()).fillna(0).to_numpy()
    began = time.process_time()
    beliefs = cross_val_predict(
        model, numbers, given, cv=StratifiedKFold(5, shuffle=True, random_state=0), method="predict_proba"
    )
    flagged, quality = find_label_issues(given, beliefs, n_jobs=1), get_label_quality_scores(given, beliefs)
    return flagged, quality, time.process_time() - began


def cleanlab(model: Any, features: Any, given: Any, wrong: Any) -> list[float]:
    flagged, quality, seconds = cleanlab_findings(model, features, given)
    return [average_precision_score(wrong, -quality), f1_score(wrong, flagged), seconds]


def averaged(method: Callable[..., list[float]], data: Data) -> list[float]:
    runs = [method(data[0], *flipped(data[1], draw)) for draw in range(_DRAWS)]
    return [mean(map(float, column)) for column in zip(*runs, strict=True)]


def peers(data: Data) -> list[list[float]]:
    models = (LogisticRegression(max_iter=500), HistGradientBoostingClassifier(random_state=0))
    return [averaged(partial(cleanlab, model), data) for model in models]


def add_options(parser: argparse.ArgumentParser) -> None:
    sets.add_paths(parser)
    parser.add_argument("--tables", type=Path, default=Path("data"), help="holds UCI's red wine and Adult files")


if __name__ == "__main__":
    every = DEVELOPMENT | UNSEEN
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=every, default=list(every))
    parser.add_argument("--keep", type=Path, help="a file that keeps cleanlab's results between runs")
    add_options(parser)
    arguments = parser.parse_args()
    prepare()
    warnings.simplefilter("ignore")
    known = json.loads(arguments.keep.read_text()) if arguments.keep and arguments.keep.exists() else {}
    print(
        "| Data | Rows | Ours | cleanlab, logistic | cleanlab, trees | Our time over the trees' |\n" + "|---" * 6 + "|"
    )
    for name in arguments.only:
        data = every[name](arguments)
        known[name] = known.get(name) or peers(data)
        if arguments.keep:
            arguments.keep.write_text(json.dumps(known))
        runs = [averaged(ours, data), *known[name]]
        cells = " | ".join(f"{precision:.2f}, {f1:.2f}" for precision, f1, _ in runs)
        print(f"| {name} | {len(data[1]):,} | {cells} | {runs[0][2] / runs[2][2]:.1f}× |", flush=True)
