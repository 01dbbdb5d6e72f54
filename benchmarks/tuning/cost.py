"""What a call of `tune` costs beside its trainings, and what a second worker adds. It needs two idle cores."""

import multiprocessing
import tempfile
import time
from collections.abc import Iterator
from typing import Any

import lightning as L
import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy
from torch.utils.data import DataLoader

from benchmarks.running import Row, prepare, print_table
from benchmarks.training.networks import Job, Plain
from benchmarks.tuning.modules import Fashion, Weighted
from benchmarks.tuning.ordinary import SEARCH
from lightning_bilevel import tune
from lightning_bilevel.training.side_runs import SILENT

_STEPS, _TRAININGS = 600, 12


class ClassWeights(Plain):
    def __init__(self, model: nn.Module) -> None:
        super().__init__(model)
        self.register_buffer("weights", torch.ones(10))

    def training_step(self, batch: Any) -> Tensor:
        return (self.weights[batch[1]] * cross_entropy(self.model(batch[0]), batch[1], reduction="none")).mean()

    def validation_step(self, batch: Any) -> None:
        self.log("val_loss", cross_entropy(self.model(batch[0]), batch[1]))


def overhead(module: Any, data: Any, validation: Any, steps: int, **options: Any) -> float:
    """The CPU time of a whole call over that of as many plain fits, of which one runs before it and one after."""

    def plain() -> float:
        began = time.process_time()
        trainer = L.Trainer(max_steps=steps, accelerator="cpu", num_sanity_val_steps=0, **SILENT)
        trainer.fit(module(), data, validation)
        return time.process_time() - began

    before, began = plain(), time.process_time()
    with tempfile.TemporaryDirectory() as folder:
        given = {"val_dataloaders": validation, "accelerator": "cpu", "default_root_dir": folder}
        count = len(tune(module(), data, max_steps=steps, **given, **options).trainings)
    return (time.process_time() - began) / count / ((before + plain()) / 2)


def _work(folder: str, learn: tuple[str, ...]) -> None:
    torch.manual_seed(0)
    options = {"learn": learn, "search": SEARCH, "study_name": "shared", "default_root_dir": folder}
    tune(Weighted("convolutions"), Fashion("sources", 0), max_steps=_STEPS, trainings=_TRAININGS, **options)


def seconds(workers: int, learn: tuple[str, ...]) -> float:
    with tempfile.TemporaryDirectory() as folder:
        context, began = multiprocessing.get_context("fork"), time.monotonic()
        processes = [context.Process(target=_work, args=(folder, learn)) for _ in range(workers)]
        for process in processes:
            process.start()
        for process in processes:
            process.join()
            assert process.exitcode == 0
        return time.monotonic() - began


def rows() -> Iterator[Row]:
    data = Fashion("sources", 0)
    for learn in ((), ("noise", "smoothing", "weights")):
        gain = seconds(1, learn) / seconds(2, learn)
        yield Row(f"Two workers over one, with {len(learn)} names to learn", f"{gain:.2f}×", "1.6×", gain >= 1.6)
    for steps in (300, 3000):
        ratio = overhead(lambda: Weighted("convolutions"), data, None, steps, search=SEARCH)
        yield Row(f"`search` alone, {steps} steps of small convolutions", f"{ratio:.2f}×", "1.1×", ratio <= 1.1)
    job = Job(32, 64)
    train, validation = (DataLoader(rows, 64, shuffle=not index) for index, rows in enumerate(job.splits()))
    ratio = overhead(lambda: ClassWeights(job.model()), train, validation, job.steps, learn="weights", trainings=3)
    yield Row(f"`learn`, {job.steps} steps of ResNet-18", f"{ratio:.2f}×", "1.5×", ratio <= 1.5)


if __name__ == "__main__":
    prepare()
    print_table(rows())
