"""A classifier's answers outside the Trainer's loops."""

from collections.abc import Callable, Iterable
from typing import Any

import torch
from lightning.pytorch.utilities import move_data_to_device
from lightning_utilities.core.apply_func import apply_to_collection
from torch import Tensor, nn

from lightning_bilevel.derivatives import randomness


def predict(
    module: nn.Module, batches: Iterable[Any], summary: Callable[[Tensor, Tensor], Tensor] = lambda logits, _: logits
) -> tuple[Tensor, Tensor]:
    """`summary(logits, labels)` and the labels over all batches, in eval mode. It changes nothing."""
    like = max(module.parameters(), key=Tensor.numel)
    modes = [(layer, layer.training) for layer in module.modules()]
    results, labels = [], []
    try:
        module.eval()
        with torch.no_grad(), randomness.preserved(randomness.HOST):
            for batch in batches:
                inputs = apply_to_collection(
                    batch[0], Tensor, lambda t: t.to(like.dtype) if t.is_floating_point() else t
                )
                labels.append(batch[1].long().cpu())
                logits = module(move_data_to_device(inputs, like.device))
                results.append(summary(logits.float().cpu(), labels[-1]))
    finally:
        for layer, training in modes:
            layer.training = training
    return torch.cat(results), torch.cat(labels)
