"""Whether cleaning helped: refits with and without the weights, scored on the same held-back samples."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from lightning_bilevel.data.paired import BilevelDataModule
from lightning_bilevel.gain import Gain, Wording, measure_gain
from lightning_bilevel.labels.noisy import NoisyLabelDataModule
from lightning_bilevel.labels.reweighting.predictions import predict
from lightning_bilevel.training.folds import LEAST_ROWS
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


def judge(hits: Mapping[str, Tensor], trusted: bool, groups: Tensor | None = None) -> Gain:
    """The last recipe against the first. `hits` have a row for each seed, and a group counts as one sample."""
    first, *_, last = (_pseudo_values(one.double(), groups).tolist() for one in hits.values())
    rows = "".join(f"\n  {column.double().mean():6.1%}  {_WORDS[name]}" for name, column in hits.items())
    samples = "trusted samples" if trusted else "samples, against their given labels, which may be wrong too"
    doubt = f"That takes {LEAST_ROWS} held-back samples." if len(first[0]) < LEAST_ROWS else ""
    wording = Wording("the cleaned data", "the given ones", more_rows="More samples would narrow it.")
    gain = measure_gain(first, last, "the accuracy", "max", wording, doubt=doubt)
    count = next(iter(hits.values())).shape[-1]
    return replace(gain, text=f"Accuracy on {count:,} held-back {samples}:{rows}\n{gain}")


def _pseudo_values(hits: Tensor, groups: Tensor | None) -> Tensor:
    """One for each seed and group. Their mean is the accuracy, and they scatter as independent samples would."""
    hits = torch.atleast_2d(hits)
    if groups is None:
        return hits
    (names, index), mean = groups.unique(return_inverse=True), hits.mean(1, keepdim=True)
    sums = hits.new_zeros(len(hits), len(names)).index_add_(1, index, hits - mean)
    return mean + sums * len(names) / len(index)
