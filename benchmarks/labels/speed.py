"""The time and memory of `lightning-bilevel clean`, from its start to its exit, on two threads with an empty cache."""

import argparse
import csv
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from sklearn.datasets import make_classification
from sklearn.metrics import average_precision_score

from benchmarks.labels import sets
from benchmarks.running import Row, prepare, print_table


class Run(NamedTuple):
    seconds: float
    megabytes: float
    precision: float

    def __str__(self) -> str:
        return f"{self.seconds:.0f} s, {self.megabytes:,.0f} MB, average precision {self.precision:.3f}"


def clean(data: Path, wrong: set[str], *options: str) -> Run:
    """`wrong` holds the first cell of each such row of suspects.csv."""
    output = Path(tempfile.mkdtemp(dir=data.parent))
    settings = {"OMP_NUM_THREADS": "2", "MKL_NUM_THREADS": "2", "XDG_CACHE_HOME": f"{data}-cache"}
    models = {"HF_HOME": os.environ.get("HF_HOME", str(Path.home() / ".cache" / "huggingface"))}
    command = [sys.executable, "-m", "lightning_bilevel", "clean", str(data), "--output", str(output), *options]
    began = time.perf_counter()
    child = subprocess.Popen(command, env={**os.environ, **settings, **models}, stderr=subprocess.DEVNULL)
    _, status, usage = os.wait4(child.pid, 0)
    seconds = time.perf_counter() - began
    if status:
        raise SystemExit(f"This failed: {' '.join(command)}")
    with (output / "suspects.csv").open(encoding="utf-8", newline="") as stream:
        marks = [row[0] in wrong for row in csv.reader(stream)][1:]
    return Run(seconds, usage.ru_maxrss / 1024, average_precision_score(marks, -np.arange(len(marks))))


def write_images(paths: argparse.Namespace, folder: Path, count: int) -> set[str]:
    """CIFAR-10N, each image in the folder of its `random1` label."""
    wrong = set()
    for number, row in enumerate(sets.cifar10n_rows(paths)[:count]):
        (folder / row["random1"]).mkdir(parents=True, exist_ok=True)
        copy = shutil.copyfile(paths.cifar10 / "cifar10" / row["path"], folder / row["random1"] / f"{number}.jpg")
        if row["random1"] != row["clean"]:
            wrong.add(str(copy))
    return wrong


def write_table(file: Path, count: int) -> set[str]:
    """An identifier, 20 numbers with gaps, two categories and five classes, with a tenth of the labels moved."""
    numbers, truth = make_classification(count, 20, n_informative=10, n_classes=5, flip_y=0, random_state=0)
    random = np.random.default_rng(0)
    moved = random.random(count) < 0.1
    labels = (truth + moved * random.integers(1, 5, count)) % 5
    cells = np.where(random.random(numbers.shape) < 0.01, "", numbers.round(4).astype(str))
    with file.open("w", encoding="utf-8", newline="") as stream:
        writer = csv.writer(stream)
        writer.writerow(["id", *(f"x{column}" for column in range(20)), "region", "plan", "label"])
        for row in range(count):
            writer.writerow([row, *cells[row], f"r{random.integers(12)}", f"p{random.integers(3)}", f"c{labels[row]}"])
    return {str(row) for row in np.flatnonzero(moved)}


def scaling(name: str, count: int, small: Run, large: Run, limit: int) -> Iterator[Row]:
    yield Row(f"{count // 10:,} {name}", str(small))
    yield Row(f"{count:,} {name}", str(large), f"{limit} s", large.seconds <= limit)
    ratio = large.seconds / small.seconds
    yield Row(f"Ten times the {name}", f"{ratio:.1f} times the time", "12", ratio <= 12)


def images(paths: argparse.Namespace, root: Path) -> Iterator[Row]:
    wrong = {count: write_images(paths, root / f"{count}", count) for count in (1000, 10_000)}
    yield from scaling("images", 10_000, *(clean(root / f"{count}", wrong[count]) for count in wrong), 300)
    yield Row("10,000 images again, from the cache", str(clean(root / "10000", wrong[10_000])))


def tables(paths: argparse.Namespace, root: Path) -> Iterator[Row]:
    wrong = {count: write_table(root / f"{count}.csv", count) for count in (10_000, 100_000)}
    yield from scaling("rows", 100_000, *(clean(root / f"{count}.csv", wrong[count]) for count in wrong), 120)


def encoders(paths: argparse.Namespace, root: Path) -> Iterator[Row]:
    wrong = write_images(paths, root / "photos", 2000)
    for model in ("facebook/dinov2-small", "timm/resnet50.a1_in1k", "timm/resnet18.a1_in1k"):
        yield Row(f"2,000 images through {model}", str(clean(root / "photos", wrong, "--model", model)))
    wrong = sets.write_glosses(paths, root / "glosses.csv", 2000)
    for name in ("all-MiniLM-L6-v2", "all-MiniLM-L12-v2", "all-mpnet-base-v2", "paraphrase-multilingual-MiniLM-L12-v2"):
        model = f"sentence-transformers/{name}"
        yield Row(f"2,000 glosses through {model}", str(clean(root / "glosses.csv", wrong, "--model", model)))


def features(paths: argparse.Namespace, root: Path) -> Iterator[Row]:
    """In one process and on one thread, without start-up and encoding."""
    from sklearn.linear_model import LogisticRegression

    from benchmarks.labels import small
    from benchmarks.solvers.cleaning_data import resnet_features
    from lightning_bilevel.data.images import read_images

    prepare()
    rows = sets.cifar10n_rows(paths)[:11_000]
    files, rows = [paths.cifar10 / "cifar10" / row["path"] for row in rows], rows[:10_000]
    embeddings = sets.kept(paths.cache / "cifar10n-0.pt", lambda: resnet_features(read_images(files, 32)))
    given = np.unique([row["random1"] for row in rows], return_inverse=True)[1]
    data = embeddings[:10_000].numpy(), given, np.array([row["random1"] != row["clean"] for row in rows])
    ratio = small.ours(*data)[2] / small.cleanlab(LogisticRegression(max_iter=500), *data)[2]
    yield Row(
        "10,000 rows of image features, over cleanlab with logistic regression", f"{ratio:.1f}×", "2×", ratio <= 2
    )


def main() -> None:
    sections = {section.__name__: section for section in (images, tables, encoders, features)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=sections, default=sections)
    sets.add_paths(parser)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as root:
        print_table(row for name in arguments.only for row in sections[name](arguments, Path(root)))


if __name__ == "__main__":
    main()
