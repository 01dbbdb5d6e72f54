"""Tries a classifier on its data before a fit, so that a mismatch is named."""

import copy
import warnings
from typing import Any

import torch
from torch import Tensor, nn

from lightning_bilevel.derivatives import randomness
from lightning_bilevel.derivatives.batches import tensors_in
from lightning_bilevel.errors import SetupError
from lightning_bilevel.labels.noisy import NoisyLabelDataModule
from lightning_bilevel.labels.reweighting.features import FeatureLayers
from lightning_bilevel.labels.reweighting.predictions import logits_of, predict

_LARGE = 30.0
_NORMALISERS = (nn.BatchNorm1d, nn.LayerNorm)


def count_outputs(module: Any, data: NoisyLabelDataModule, needed: int, name: str | None) -> int:
    """The number of logits, which must be `needed` or more. `name` is that of a torchvision model."""
    batch = data.lower.batch(slice(0, 2))
    try:
        logits, _ = predict(module, [batch])
        if name is not None:  # Some have branches that run in training alone.
            with torch.no_grad(), randomness.preserved(randomness.HOST):
                logits_of(copy.deepcopy(module).train(), batch)
    except (RuntimeError, AssertionError, ValueError) as error:
        shapes = ", ".join(f"{tuple(tensor.shape[1:])} in {tensor.dtype}" for tensor in tensors_in(batch[0]))
        advice = "Check the model against one sample."
        if hasattr(data, "image_size") or name is not None:
            advice = "Set `image_size` (`--data.image_size`) to a size that it takes: most take 224, Inception 299."
        raise SetupError(f"{name or '`model`'} fails on inputs of shape {shapes}. {advice} It said: {error}") from error
    if logits.ndim != 2 or logits.shape[1] < needed:
        label, row = data.lower.labels.max(0)
        cause = f" (row {row} of `train` has the label {label})" if label == needed - 1 else ""
        raise SetupError(
            f"`model` returned logits of shape {tuple(logits.shape)}, but the data have {needed} classes{cause}. "
            f"It must return (batch, {needed})."
        )
    return logits.shape[1]


def check_inputs(module: Any, data: NoisyLabelDataModule) -> None:
    """Gaps are refused unless the model fills them itself."""
    for source in (data.lower, data.upper):
        for rows in (
            torch.tensor(source.not_finite, dtype=torch.long).split(data.batch_size) if source.not_finite else ()
        ):
            batch = source.part(rows).batch(slice(None))
            if not (finite := predict(module, [batch])[0].isfinite().all(1)).all():
                place = int(finite.int().argmin())
                raise SetupError(
                    f"Row {rows[place]} of `{source.name}` has {_gap(batch[0], place)}, and so has the model's output. "
                    f"Fill the gaps, or leave out the rows that have them: {len(source.not_finite)} in all."
                )
    batch = data.lower.batch(slice(0, data.batch_size))
    layers = FeatureLayers.of(module, data.lower.batch(slice(0, 2)))
    if layers.fixed and not isinstance(module.model.get_submodule(layers.names[0]), _NORMALISERS):
        size, column = layers.read(module, [batch]).square().mean(0).sqrt().max(0)
        if size > _LARGE:
            warnings.warn(
                f"Feature {column} has a size of about {size:.3g}. The labels are judged on standardised features, but "
                "your model and its closing accuracies get the raw scale, and train badly on it. Standardise them.",
                stacklevel=2,
            )


def _gap(inputs: Any, place: int) -> str:
    sample: Tensor = next(tensor[place] for tensor in tensors_in(inputs) if not tensor[place].isfinite().all())
    where = (~sample.isfinite()).nonzero()[0].tolist()
    return f"{sample[tuple(where)].item()} in column {where[0] if len(where) == 1 else where}"
