"""Learns which text sources to fine-tune distilgpt2 on, so that it does well on a target.

The sources ship with Python: its help topics, its licence and six parts of its standard library. The target is a
separate part of one of them, and `weigh` is not told which. It needs the `models` extra.
"""

import argparse
import importlib
import inspect
import os
import sys
from pathlib import Path
from pydoc_data.topics import topics
from typing import Any

import lightning as L
import torch
from torch import Tensor
from torch.utils.data import ConcatDataset, DataLoader
from transformers import AutoModelForCausalLM, AutoTokenizer

from lightning_bilevel import weigh

MODEL = "distilbert/distilgpt2"
LENGTH = 16
MODULES = ("argparse", "tarfile", "difflib", "_pydecimal", "email._header_value_parser", "html.entities")


class LanguageModel(L.LightningModule):
    """An ordinary module, which knows nothing of this library."""

    def __init__(self) -> None:
        super().__init__()
        self.model = AutoModelForCausalLM.from_pretrained(MODEL, use_cache=False).requires_grad_(False).train()
        self.model.transformer.h[-1].requires_grad_(True)  # The last block alone, so that a CPU will do.

    def training_step(self, batch: dict[str, Tensor]) -> Any:
        return self.model(**batch).loss

    def validation_step(self, batch: dict[str, Tensor]) -> None:
        self.log("val_loss", self.model(**batch).loss)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.parameters(), 3e-4)


def read_sources() -> dict[str, str]:
    places = [Path(os.__file__).parent, Path(sys.base_prefix)]  # Where `license()` looks, on Unix and on Windows.
    licences = [file.read_text("utf-8") for place in places for file in place.glob("LICENSE*") if file.is_file()]
    code = {name: inspect.getsource(importlib.import_module(name)) for name in MODULES}
    return {"help": "\n".join(topics.values()), "licence": "\n".join(licences), **code}


def passages(tokenizer: Any, text: str) -> list[dict[str, Tensor]]:
    rows = torch.tensor(tokenizer(" ".join(text.split()), verbose=False).input_ids).unfold(0, LENGTH, LENGTH)
    return [{"input_ids": row, "labels": row} for row in rows[torch.randperm(len(rows))]]


if __name__ == "__main__":
    texts = read_sources()
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--target", choices=texts, default="argparse")
    parser.add_argument("--steps", type=int, default=100)
    parser.add_argument("--rows", type=int, default=100, help="the target's passages for validation")
    parser.add_argument("--output", type=Path, default=Path("runs/mix_sources"))
    arguments = parser.parse_args()
    L.seed_everything(0)

    tokenizer = AutoTokenizer.from_pretrained(MODEL)
    sources = {name: passages(tokenizer, text) for name, text in texts.items()}
    target, sources[arguments.target] = (
        sources[arguments.target][: arguments.rows],
        sources[arguments.target][arguments.rows :],
    )
    found = weigh(
        LanguageModel(),
        DataLoader(ConcatDataset(sources.values()), 8, shuffle=True),
        val_dataloaders=DataLoader(target, 25),
        groups=[name for name, rows in sources.items() for _ in rows],
        max_steps=arguments.steps,
        default_root_dir=arguments.output,
    )
    print(f"The share of {(found.table.learned_share / found.table.first_share).idxmax()} grew the most.")
