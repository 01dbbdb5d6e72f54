"""Learns which text sources to fine-tune distilgpt2 on, so that it does well on a target.

The sources ship with Python: the standard library's code, its help topics and its licence. The target is a
separate part of one of them, and the solver is not told which. It needs the `models` extra.
"""

import argparse
import builtins
import inspect
import os
import sys
from pathlib import Path
from pydoc_data.topics import topics
from typing import Any

import lightning as L
import torch
from torch import Tensor, nn
from torch.nn import functional
from torch.utils.data import TensorDataset
from transformers import AutoModelForCausalLM, AutoTokenizer

from lightning_bilevel import BilevelDataModule, BilevelLightningModule, ReportCallback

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


class SourceMixture(BilevelLightningModule):
    """g is the mixture Σ softmax(x)ₛ · lossₛ over the sources, and f is the loss on the target."""

    def __init__(self, sources: list[str]) -> None:
        super().__init__()
        self.sources = sources
        self.x = nn.Parameter(torch.zeros(len(sources)))
        self.model = AutoModelForCausalLM.from_pretrained(MODEL).requires_grad_(False).train()
        self.model.transformer.h[-1].requires_grad_(True)  # The last block alone, so that a CPU will do.

    def losses(self, tokens: Tensor) -> Tensor:
        """One for each row."""
        logits = self.model(tokens[:, :-1], use_cache=False).logits
        return (
            functional.cross_entropy(logits.flatten(0, 1), tokens[:, 1:].flatten(), reduction="none")
            .view(len(tokens), -1)
            .mean(1)
        )

    def upper_parameters(self) -> list[Tensor]:
        return [self.x]

    def upper_loss(self, batch: list[Tensor]) -> Tensor:
        return self.losses(batch[0]).mean()

    def lower_loss(self, batch: list[Tensor]) -> Tensor:
        """A sample holds one passage of each source."""
        return self.losses(torch.cat(batch)).view(len(batch), -1).mean(1) @ self.x.softmax(0)

    def mixture(self) -> dict[str, float]:
        return dict(zip(self.sources, self.x.softmax(0).tolist(), strict=True))

    def on_train_batch_end(self, *_: Any) -> None:
        self.log_dict({f"mixture/{name}": share for name, share in self.mixture().items()})
        if self.global_step % 10 == 0 or self.global_step == self.trainer.max_steps:
            shares = ", ".join(f"{name} {share:.2f}" for name, share in self.mixture().items())
            print(f"step {self.global_step}: {shares}", flush=True)


if __name__ == "__main__":
    texts = read_sources()
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--target", choices=texts, default="code")
    parser.add_argument("--steps", type=int, default=40)
    parser.add_argument("--output", type=Path, default=Path("runs/mix_sources"))
    arguments = parser.parse_args()
    L.seed_everything(0)

    tokenizer, passages = AutoTokenizer.from_pretrained(MODEL), {}
    for name, text in texts.items():
        tokens = torch.tensor(tokenizer(" ".join(text.split()), verbose=False).input_ids)
        passages[name] = tokens.unfold(0, LENGTH + 1, LENGTH)
    cut = len(passages[arguments.target]) // 4
    target, passages[arguments.target] = passages[arguments.target][:cut], passages[arguments.target][cut:]
    columns = [rows[torch.randint(len(rows), (1000,))] for rows in passages.values()]

    module = SourceMixture(list(texts))
    L.Trainer(
        max_steps=arguments.steps,
        default_root_dir=arguments.output,
        log_every_n_steps=1,
        enable_checkpointing=False,
        enable_progress_bar=False,
        callbacks=[ReportCallback(enabled=False)],
    ).fit(module, BilevelDataModule(TensorDataset(target), TensorDataset(*columns), batch_size=2))
    print(f"The target is {arguments.target}. The most weight went to {max(texts, key=module.mixture().get)}.")
