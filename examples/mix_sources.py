"""Learns which text sources to fine-tune distilgpt2 on, so that it does well on a target.

The sources ship with Python: the standard library's code, its help topics and its licence. The target is a
separate part of one of them, and `tune` is not told which. The learned mixture is scored by a fresh
fine-tuning against equal shares, on text that neither has seen. It needs the `models` extra.
"""

import argparse
import builtins
import inspect
import os
import sys
from functools import partial
from pathlib import Path
from pydoc_data.topics import topics

import lightning as L
import torch
from torch import Tensor
from transformers import AutoModelForCausalLM, AutoTokenizer

from lightning_bilevel import AdaptiveTPHSD, SourceMixture, SourceMixtureDataModule, refit, tune

MODEL = "distilbert/distilgpt2"
LENGTH = 32


def read_sources() -> dict[str, str]:
    places = [Path(os.__file__).parent, Path(sys.base_prefix)]  # Where `license()` looks, on Unix and on Windows.
    licences = [
        file.read_text(encoding="utf-8") for place in places for file in place.glob("LICENSE*") if file.is_file()
    ]
    return {
        "code": inspect.getsource(argparse) + inspect.getsource(inspect),
        "help": "\n".join(topics.values()),
        "licence": "\n".join([*licences, str(builtins.copyright), str(builtins.credits)]),
    }


def samples(rows: Tensor) -> list[dict[str, Tensor]]:
    return [{"input_ids": row, "labels": row} for row in rows]


def build(names: list[str]) -> SourceMixture:
    model = AutoModelForCausalLM.from_pretrained(MODEL, use_cache=False).requires_grad_(False).train()
    model.transformer.h[-1].requires_grad_(True)  # The last block alone, so that a CPU will do.
    return SourceMixture(model, names, solver=AdaptiveTPHSD(lower_optimizer=partial(torch.optim.Adam, lr=3e-4)))


if __name__ == "__main__":
    texts = read_sources()
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--target", choices=texts, default="code")
    parser.add_argument("--steps", type=int, default=40)
    parser.add_argument("--trainings", type=int, default=4)
    parser.add_argument("--output", type=Path, default=Path("runs/mix_sources"))
    arguments = parser.parse_args()
    L.seed_everything(0)

    tokenizer, passages = AutoTokenizer.from_pretrained(MODEL), {}
    for name, text in texts.items():
        tokens = torch.tensor(tokenizer(" ".join(text.split()), verbose=False).input_ids)
        passages[name] = tokens.unfold(0, LENGTH, LENGTH)
    own = passages[arguments.target]
    count = min(len(own) // 5, 36)
    target, test, passages[arguments.target] = own[torch.randperm(len(own))].tensor_split([count, 2 * count])
    sources = {name: samples(rows) for name, rows in passages.items()}

    equal, data = build(list(sources)), SourceMixtureDataModule(sources, samples(target), batch_size=6)
    found = tune(
        equal, data, max_steps=arguments.steps, trainings=arguments.trainings, default_root_dir=arguments.output
    )
    shares = found.module.shares()
    print(f"The target is {arguments.target}. The most weight went to {max(shares, key=shares.__getitem__)}.")

    other_order = SourceMixtureDataModule(sources, samples(target), batch_size=6, seed=1)
    for words, module in (("equal shares", equal), ("the learned shares", found.module)):
        fresh = refit(module, other_order, max_steps=arguments.steps).eval()
        with torch.no_grad():
            print(f"Test loss with {words}: {fresh.upper_loss({'input_ids': test, 'labels': test}):.3f}")
