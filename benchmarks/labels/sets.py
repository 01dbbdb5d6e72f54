"""Labelled sets of images, text and numbers, whose right labels are known."""

import argparse
import csv
import lzma
import random
from collections.abc import Callable
from pathlib import Path

import torch
from torch import Tensor

from benchmarks.solvers.cleaning_data import Task, resnet_features
from lightning_bilevel.data.images import read_images

PEOPLE = ("aggregate", "random1", "worst")
_TOPICS = ("05", "06", "08", "10", "13", "14", "15", "18", "20", "27")
"""WordNet's animals, artefacts, body parts, communication, food, groups, places, people, plants and substances."""


def add_paths(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--cifar10", type=Path, default=Path("data"), help="holds cifar10/{train,test}/<class>/")
    parser.add_argument(
        "--cifar10n",
        type=Path,
        default=Path("data/cifar10n.csv.xz"),
        help=f"CIFAR-10N in the official order, with the columns path, clean, {', '.join(PEOPLE)}",
    )
    parser.add_argument("--wordnet", type=Path, default=Path("/usr/share/wordnet"), help="Debian's wordnet-base")
    parser.add_argument("--mlbench", type=Path, default=Path("/usr/lib/R/site-library/mlbench"), help="r-cran-mlbench")
    parser.add_argument("--cache", type=Path, default=Path("data"), help="where to keep the features")


def cifar10n_rows(paths: argparse.Namespace) -> list[dict[str, str]]:
    with lzma.open(paths.cifar10n, "rt", encoding="utf-8") as stream:
        return list(csv.DictReader(stream))


def cifar10n(paths: argparse.Namespace, name: str, first: int = 0) -> Task:
    """From row `first`, 10,000 images with people's labels and 1,000 trusted ones. Then all 10,000 test images."""
    rows = cifar10n_rows(paths)[first : first + 11_000]
    tests = sorted((paths.cifar10 / "cifar10" / "test").glob("*/*"))
    classes = sorted({file.parent.name for file in tests})
    files = [paths.cifar10 / "cifar10" / row["path"] for row in rows]
    own = kept(paths.cache / f"cifar10n-{first}.pt", lambda: resnet_features(read_images(files, 32)))
    held = kept(paths.cache / "cifar10n-test.pt", lambda: resnet_features(read_images(tests, 32)))
    truth = torch.tensor([classes.index(file.parent.name) for file in files + tests])
    return _task(torch.cat([own, held]), truth, torch.tensor([int(row[name]) for row in rows[:10_000]]), 1000)


def glosses(paths: argparse.Namespace) -> list[tuple[str, int]]:
    """7,500 definitions of nouns, each with its topic."""
    lines = (paths.wordnet / "data.noun").read_text(encoding="utf-8").splitlines()
    entries = [(line.partition("|")[2].strip(), line.split()[1]) for line in lines if line[0].isdigit()]
    return random.Random(0).sample([(text, _TOPICS.index(topic)) for text, topic in entries if topic in _TOPICS], 7500)


def write_glosses(paths: argparse.Namespace, file: Path, count: int) -> set[str]:
    """As a CSV file with a fifth of the labels moved. Returns those rows."""
    texts, topics = zip(*glosses(paths)[:count], strict=True)
    given = confused(torch.tensor(topics), 0.2).tolist()
    with file.open("w", encoding="utf-8", newline="") as stream:
        csv.writer(stream).writerows([("gloss", "label"), *zip(texts, given, strict=True)])
    return {str(row) for row in range(count) if given[row] != topics[row]}


def text(paths: argparse.Namespace, share: float) -> Task:
    """5,000 glosses through the default text encoder, 500 trusted, and 2,000 for testing."""
    from lightning_bilevel.labels.cleaning.encoders import TextEncoder

    texts, topics = zip(*glosses(paths), strict=True)
    features, truth = kept(paths.cache / "glosses.pt", lambda: TextEncoder().encode(texts)), torch.tensor(topics)
    return _task(features, truth, confused(truth[:5000], share), 500)


def table(paths: argparse.Namespace, name: str, share: float) -> Task:
    """A table of mlbench, shuffled: 60% to clean, 10% trusted, and the rest for testing."""
    import rdata

    frame = rdata.read_rda(paths.mlbench / "data" / f"{name}.rda", default_encoding="ascii")[name]
    frame = frame.sample(frac=1, random_state=0)
    truth = torch.tensor(frame.select_dtypes("category").iloc[:, 0].cat.codes.to_numpy()).long()
    features = torch.tensor(frame.select_dtypes("number").to_numpy()).float()
    return _task(features, truth, confused(truth[: len(truth) * 6 // 10], share), len(truth) // 10)


def confused(labels: Tensor, share: float) -> Tensor:
    """Move a share of the labels: half of those to the next class, and half to any other."""
    generator, classes = torch.Generator().manual_seed(0), int(labels.max()) + 1
    chance = torch.rand(len(labels), generator=generator)
    step = torch.where(chance < share / 2, 1, torch.randint(1, classes, labels.shape, generator=generator))
    return (labels + (chance < share) * step) % classes


def _task(features: Tensor, truth: Tensor, given: Tensor, trusted: int) -> Task:
    count = len(given)
    features = (features - features[:count].mean(0)) / features[:count].std(0).clamp_min(1e-6)
    parts = (slice(count, count + trusted), slice(count + trusted, None))
    return Task((features[:count], given), *((features[part], truth[part]) for part in parts), given != truth[:count])


def kept(file: Path, compute: Callable[[], Tensor]) -> Tensor:
    if not file.exists():
        file.parent.mkdir(parents=True, exist_ok=True)
        torch.save(compute(), file)
    return torch.load(file)
