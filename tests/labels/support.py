"""Small sets with wrong labels."""

import csv
import io
from pathlib import Path
from random import Random

import numpy as np
import torch
from PIL import Image
from torch import nn
from torch.utils.data import TensorDataset

from lightning_bilevel import NoisyLabelDataModule, SampleReweighting
from lightning_bilevel.labels.cleaning.decisions import as_frame
from lightning_bilevel.labels.cleaning.image_folder import ImageFolder
from lightning_bilevel.labels.cleaning.table_files import read_table


def blobs(count, seed):
    generator = torch.Generator().manual_seed(seed)
    labels = torch.arange(count) % 3
    return 5 * torch.eye(20)[labels] + torch.randn(count, 20, generator=generator), labels


def moved(count=90):
    """Blobs with every tenth label moved to the next class, and those rows."""
    labels = torch.arange(count) % 3
    inputs = 4 * (torch.arange(20) % 3 == labels[:, None]) + 0.3 * torch.randn(
        count, 20, generator=torch.Generator().manual_seed(0)
    )
    return inputs, (labels + (torch.arange(count) % 10 == 0)) % 3, list(range(0, count, 10))


def noisy_blobs(trusted_classes=3, **options):
    """Most samples of class 0 are labelled 1, which no amount of plain training can see through."""
    (inputs, labels), (trusted_inputs, trusted_labels) = blobs(300, 0), blobs(150, 1)
    wrong, kept = (labels == 0) & (torch.arange(300) < 200), trusted_labels < trusted_classes
    trusted = TensorDataset(trusted_inputs[kept], trusted_labels[kept])
    return NoisyLabelDataModule(TensorDataset(inputs, labels + wrong), trusted, 50, **options), wrong


def linear(**options):
    torch.manual_seed(0)
    return SampleReweighting(nn.Linear(20, 3), **options)


def read(path):
    with open(path, encoding="utf-8", newline="") as stream:
        return list(csv.DictReader(stream))


def shops(label="kind"):
    """A header and 60 rows. Every tenth label is the next class's."""
    random, rows = Random(0), [["id", "opened", "takings", "margin", "city", label]]
    for row in range(60):
        kind = row % 3
        takings, margin = random.gauss(20_000 + 9000 * kind, 1000), random.gauss(kind - 1, 0.1)
        cells = [1000 + row, f"2024-{1 + row % 12:02}-15", f"{takings:.2f}", "" if row == 7 else f"{margin:.3f}"]
        name = ["café", "tea room", "bar"][(kind + (row % 10 == 0)) % 3]
        rows.append([*map(str, cells), random.choice(["Köln", "New York, NY"]), name])
    return rows


def as_csv(rows, **dialect):
    csv.writer(text := io.StringIO(), **{"lineterminator": "\n", **dialect}).writerows(rows)
    return text.getvalue()


def write_shops(path, label="kind"):
    Path(path).write_text(as_csv(shops(label)), encoding="utf-8")


def write_bitmaps(folder, seed=0, classes=("red", "green", "blue")):
    """Twelve images of each colour, all of one size in bytes. The first of each class has the next one's colour."""
    random = np.random.default_rng(seed)
    for channel, name in enumerate(classes):
        Path(folder, name).mkdir(parents=True)
        for number in range(12):
            pixels = random.integers(0, 60, (8, 8, 3)) + 180 * (np.arange(3) == (channel + (number == 0)) % 3)
            Image.fromarray(pixels.astype("uint8")).save(Path(folder, name, f"{number}.bmp"))


def decisions_on(path, new, label="label"):
    """With no search: for some rows the new label, or None to drop them."""
    path = Path(path)
    return as_frame(ImageFolder(path, path) if path.is_dir() else read_table(path, label), new)
