"""What a network's task is, and the data that the tasks share."""

import importlib
import inspect
from collections.abc import Callable
from functools import cache
from pydoc_data.topics import topics
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional

from benchmarks.solvers.cleaning_data import fashion_images
from benchmarks.solvers.everyday.parts import Rows, cut

RATES = (3e-4, 1e-3, 3e-3, 1e-2, 3e-2)
FINE_TUNING = (3e-5, 1e-4, 3e-4, 1e-3, 3e-3)
LIBRARIES = ("torch.nn.functional", "numpy.ma", "scipy.stats", "matplotlib.pyplot")


class Task(NamedTuple):
    """A model at its start, and its training, validation and test rows. `rates` are those that Adam may choose from."""

    model: nn.Module
    splits: list[Rows]
    batch_size: int
    steps: int
    loss: Callable[[Tensor, Tensor], Tensor] = functional.cross_entropy
    rates: tuple[float, ...] = RATES
    decay: float = 1e-4
    pretrained: bool = False


class Wired(nn.Module):
    """A model whose forward pass is `wiring(layers, inputs)`."""

    def __init__(self, wiring: Callable[[Any, Tensor], Tensor], *layers: nn.Module) -> None:
        super().__init__()
        self.wiring, self.layers = wiring, nn.ModuleList(layers)

    def forward(self, inputs: Tensor) -> Tensor:
        return self.wiring(self.layers, inputs)


def drawn(columns: Rows, train: int, validation: int, test: int) -> list[Rows]:
    """Three splits, from torch's global generator."""
    rows = torch.randperm(len(columns[0]))[: train + validation + test]
    return cut([column[rows] for column in columns], train, validation)


@cache
def fashion(size: int = 14) -> Rows:
    """20,000 images with one channel, and pixels from 0 to 1."""
    pixels, labels = (column[:20_000] for column in fashion_images("train"))
    return functional.adaptive_avg_pool2d(pixels.view(-1, 1, 28, 28), size), labels


def prose() -> str:
    """Python's reference manual, as its `help` shows it."""
    return " ".join(" ".join(topics.values()).split())


def next_tokens(ids: Tensor, length: int) -> Rows:
    rows = ids[: len(ids) // (length + 1) * (length + 1)].view(-1, length + 1)
    return rows[:, :-1], rows[:, 1:]


def token_loss(logits: Tensor, targets: Tensor) -> Tensor:
    return functional.cross_entropy(logits.flatten(0, 1), targets.flatten())


def hub() -> Any:
    import transformers

    transformers.logging.set_verbosity_error()
    transformers.logging.disable_progress_bar()
    return transformers


@cache
def sentences(tokenizer: str) -> Rows:
    """The first 16 tokens of 250 lines from the docstrings of each of four libraries, and which library it was."""
    texts = []
    for name in LIBRARIES:
        members = inspect.getmembers(importlib.import_module(name), callable)
        lines = (line.strip() for _, member in members for line in (inspect.getdoc(member) or "").splitlines())
        distinct = list(dict.fromkeys(line for line in lines if len(line.split()) >= 10))
        texts += distinct[:: len(distinct) // 250][:250]
    encode = hub().AutoTokenizer.from_pretrained(tokenizer)
    ids = encode(texts, max_length=16, truncation=True, padding="max_length", return_tensors="pt").input_ids
    return ids, torch.arange(len(LIBRARIES)).repeat_interleave(250)
