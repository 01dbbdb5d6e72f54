"""Whether cleaning helped: refits with and without the weights, scored on the same held-back samples."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from lightning_bilevel.data.paired import BilevelDataModule
from lightning_bilevel.labels.noisy import NoisyLabelDataModule
from lightning_bilevel.labels.reweighting.noise import mean_and_error
from lightning_bilevel.labels.reweighting.predictions import predict
from lightning_bilevel.training.refitting import train_afresh

_WORDS = {
    "no_cleaning": "with no cleaning",
    "trusted_only": "with the trusted set alone",
    "reweighted": "after a refit with the weights",
    "dropped": "without the suspects",
}


def refit_hits(module: Any, data: NoisyLabelDataModule, steps: int, precision: Any) -> dict[str, Tensor]:
    """For each refit, which of the held-back samples it gets right."""
    learned, used = module.weights, module.in_lower
    noisy = BilevelDataModule(data.upper, data.lower, data.batch_size, data.seed, data.num_workers, 100)
    trials = {"no_cleaning": (noisy, learned.mean() * used)}
    if data.trusted is not None:
        trusted = BilevelDataModule(data.upper, data.upper.numbered(), data.batch_size, data.seed, steps_per_epoch=100)
        trials["trusted_only"] = trusted, learned.mean().repeat(len(data.upper))
    trials["reweighted"] = noisy, learned * used
    hits = {}
    try:
        for name, (source, module.weights) in trials.items():
            refitted = train_afresh(module, source, steps, None, {"precision": precision})
            choice, labels = predict(refitted, data.val_dataloader(), lambda logits, _: logits.argmax(1))
            hits[name] = choice == labels
    finally:
        module.weights = learned
    return hits


def helped(hits: Mapping[str, Tensor], copies: Tensor | None = None) -> bool:
    """Whether the last accuracy is above the first by more than two standard errors of the difference."""
    gain, error = _gain(hits, copies)
    return gain > 2 * error


def _gain(hits: Mapping[str, Tensor], copies: Tensor | None) -> tuple[float, float]:
    first, *_, last = (100 * column.double() for column in hits.values())
    return mean_and_error(last - first, torch.arange(len(last)) if copies is None else copies)


def describe(hits: Mapping[str, Tensor], trusted: bool, copies: Tensor | None = None) -> str:
    (gain, error), last = _gain(hits, copies), [*hits.values()][-1]
    rows = "".join(f"\n  {column.double().mean():6.1%}  {_WORDS[name]}" for name, column in hits.items())
    samples = "trusted samples" if trusted else "samples, against their given labels, which may be wrong too"
    verdict = "helped" if helped(hits, copies) else "did not help beyond chance" if gain > 0 else "did not help"
    return (
        f"Accuracy on {len(last):,} held-back {samples}:{rows}\n"
        f"Cleaning {verdict}: {gain:+.1f} points, with a standard error of {error:.1f}."
    )
