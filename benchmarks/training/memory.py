"""Peak memory, each figure from a process of its own. On a CPU it needs Linux's /proc."""

import multiprocessing
import re
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import torch

from benchmarks.running import Row, prepare, silent_trainer
from benchmarks.training.step_time import perceptron, ratio_row


def _status(name: str) -> float:
    return int(re.search(rf"{name}:\s+(\d+)", Path("/proc/self/status").read_text())[1]) / 1024


def _measure(work: Callable[[Any], None], argument: Any) -> float:
    prepare()
    if getattr(argument, "accelerator", "cpu") == "cuda":
        work(argument)
        return torch.cuda.max_memory_allocated() / 2**20
    before = _status("VmRSS")
    work(argument)
    return _status("VmHWM") - before


def peak(work: Callable[[Any], None], argument: Any) -> float:
    """MiB above what the imports took, or on the GPU if that is the argument's `accelerator`."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_measure, work, argument).result()


def _fit_perceptron(width: int) -> None:
    silent_trainer(14).fit(*perceptron(width))


def growth() -> Iterator[Row]:
    small, large = (peak(_fit_perceptron, width) for width in (2000, 20_000))
    yield ratio_row("The memory above the imports with 20 million parameters, over 2 million", large / small, 11, "10×")
