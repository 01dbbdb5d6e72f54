"""Real networks with a learned decay: each fit beside the same training with x left alone, in evaluation mode."""

import argparse
import importlib
import inspect
import time
from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional
from torch.utils.data import TensorDataset

from benchmarks.running import Row, print_table, silent_trainer
from benchmarks.solvers.everyday.parts import Rows, cut, digits
from lightning_bilevel import AdaptiveTPHSD, BilevelDataModule, LearnedWeightDecay, LowerOnly

_ENCODER = "sentence-transformers/all-MiniLM-L6-v2"
_TOPICS = ("torch.nn.functional", "numpy.ma", "scipy.stats", "matplotlib.pyplot")


class Network(NamedTuple):
    """`build` gives the model and its training, validation and test rows, for a seed."""

    build: Callable[[int], tuple[nn.Module, list[Rows]]]
    batch_size: int
    steps: tuple[int, int]
    """Of a short run and of a long one."""
    optimizer: Any = None


class Score(NamedTuple):
    loss: float
    accuracy: float
    seconds: float
    decays: Tensor


def _images(seed: int, size: int, channels: int, wrong: float) -> list[Rows]:
    def picture(pixels: Tensor) -> Tensor:
        return functional.interpolate(2 * pixels.view(-1, 1, 8, 8) - 1, size).expand(-1, channels, -1, -1)

    return [(picture(pixels), labels) for pixels, labels in digits(seed, 700, 500, wrong)]


def resnet18(seed: int) -> tuple[nn.Module, list[Rows]]:
    import timm

    return timm.create_model("hf-hub:timm/resnet18.a1_in1k", pretrained=True, num_classes=10), _images(seed, 32, 3, 0)


def batch_norm(seed: int) -> tuple[nn.Module, list[Rows]]:
    """Five convolutions from scratch, on digits of which a fifth have a wrong label."""
    layers: list[nn.Module] = []
    for inputs, outputs, stride in ((1, 16, 1), (16, 16, 1), (16, 32, 2), (32, 32, 1), (32, 32, 2)):
        layers += [nn.Conv2d(inputs, outputs, 3, stride, 1, bias=False), nn.BatchNorm2d(outputs), nn.ReLU()]
    return nn.Sequential(*layers, nn.Flatten(), nn.Linear(128, 10)), _images(seed, 8, 1, 0.2)


@cache
def _sentences() -> Rows:
    """The first 16 tokens of 250 lines from the docstrings of each of four libraries, and which library it was."""
    import transformers

    texts = []
    for name in _TOPICS:
        members = inspect.getmembers(importlib.import_module(name), callable)
        lines = (line.strip() for _, member in members for line in (inspect.getdoc(member) or "").splitlines())
        distinct = list(dict.fromkeys(line for line in lines if len(line.split()) >= 10))
        texts += distinct[:: len(distinct) // 250][:250]
    tokenizer = transformers.AutoTokenizer.from_pretrained(_ENCODER)
    ids = tokenizer(texts, max_length=16, truncation=True, padding="max_length", return_tensors="pt").input_ids
    return ids, torch.arange(len(_TOPICS)).repeat_interleave(250)


def transformer(seed: int) -> tuple[nn.Module, list[Rows]]:
    """MiniLM with its word embeddings frozen, which are half of its weights."""
    import transformers

    transformers.logging.set_verbosity_error()
    transformers.logging.disable_progress_bar()
    model = transformers.AutoModelForSequenceClassification.from_pretrained(_ENCODER, num_labels=len(_TOPICS))
    model.get_input_embeddings().requires_grad_(False)
    order = torch.randperm(1000, generator=torch.Generator().manual_seed(seed))
    return model, cut([column[order] for column in _sentences()], 400, 250)


NETWORKS = {
    "batch_norm": Network(batch_norm, 32, (100, 1000)),
    "resnet18": Network(resnet18, 32, (80, 240)),
    "transformer": Network(transformer, 16, (80, 240)),
    "transformer_adamw": Network(transformer, 16, (80, 240), partial(torch.optim.AdamW, lr=5e-5)),
}


def trained(network: Network, steps: int, seed: int, learn: bool, per: Any = "model") -> Score:
    torch.manual_seed(seed)
    model, (train, validation, (inputs, labels)) = network.build(seed)
    solver = AdaptiveTPHSD(network.optimizer) if learn else LowerOnly(network.optimizer, measure_upper=False)
    module = LearnedWeightDecay(model.train(), per=per, solver=solver)
    data = BilevelDataModule(TensorDataset(*validation), TensorDataset(*train), network.batch_size, seed)
    began = time.process_time()
    silent_trainer(steps).fit(module, data)
    seconds = time.process_time() - began
    with torch.no_grad():
        outputs = module.eval()(inputs)
    loss, accuracy = functional.cross_entropy(outputs, labels), (outputs.argmax(1) == labels).float().mean()
    return Score(loss.item(), accuracy.item(), seconds, torch.stack(list(module.decays().values())))


def is_clearly_worse(learned: Score, alone: Score) -> bool:
    return learned.accuracy < alone.accuracy - 0.05 or learned.loss > 1.25 * alone.loss + 0.05


def rows(names: list[str], seeds: list[int], lengths: list[str]) -> Iterator[Row]:
    for name in names:
        for steps in (NETWORKS[name].steps[length == "long"] for length in lengths):
            for seed in seeds:
                alone = trained(NETWORKS[name], steps, seed, learn=False)
                per = ("model", "layer")[seed % 2]
                learned = trained(NETWORKS[name], steps, seed, learn=True, per=per)
                measured = (
                    f"loss {learned.loss:.3f} and {learned.accuracy:.1%}, against {alone.loss:.3f} and "
                    f"{alone.accuracy:.1%}; median decay {learned.decays.median():.2g}; "
                    f"{learned.seconds / alone.seconds:.1f}× the time"
                )
                what = f"`{name}`, {steps} steps, a decay per {per}, seed {seed}"
                yield Row(what, measured, "not clearly worse", not is_clearly_worse(learned, alone))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=NETWORKS, default=list(NETWORKS))
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1], help="an odd seed learns a decay per layer")
    parser.add_argument("--lengths", nargs="+", choices=("short", "long"), default=["short", "long"])
    arguments = parser.parse_args()
    print_table(rows(arguments.only, arguments.seeds, arguments.lengths))
