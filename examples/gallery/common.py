"""What the gallery's examples share: scikit-learn's handwritten digits, the fit, and where the picture goes."""

import argparse
from pathlib import Path
from typing import Any

import lightning as L
import torch
from matplotlib.figure import Figure
from sklearn.datasets import load_digits
from torch import Tensor
from torch.utils.data import TensorDataset


def digits(*sizes: int) -> list[TensorDataset]:
    """Shuffled parts of these sizes, and the rest. An image is a row of 64 pixels from 0 to 1."""
    L.seed_everything(0, verbose=False)
    found = load_digits()
    images, labels = torch.tensor(found.data, dtype=torch.float32) / 16, torch.tensor(found.target)
    parts = torch.randperm(len(labels)).split([*sizes, len(labels) - sum(sizes)])
    return [TensorDataset(images[part], labels[part]) for part in parts]


def fit(module: L.LightningModule, data: Any, steps: int) -> None:
    parser = argparse.ArgumentParser()
    parser.add_argument("--steps", type=int, default=steps)
    options = {"default_root_dir": "runs/gallery", "accelerator": "cpu", "enable_model_summary": False}
    L.Trainer(max_steps=parser.parse_args().steps, **options).fit(module, data)


def accuracy(logits: Tensor, labels: Tensor) -> str:
    return f"{(logits.argmax(1) == labels).float().mean():.1%}"


def save(figure: Figure, name: str) -> None:
    (folder := Path("runs/gallery")).mkdir(parents=True, exist_ok=True)
    figure.savefig(folder / f"{name}.png", dpi=80)
    print(f"The picture is {folder / name}.png")
