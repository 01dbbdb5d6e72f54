"""A classifier's answers outside the Trainer's loops."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

import torch
from lightning.pytorch.utilities import move_data_to_device
from torch import Tensor, nn

from lightning_bilevel.derivatives import buffers, randomness
from lightning_bilevel.derivatives.torch_compat.kernels import HALF


@contextmanager
def evaluating(module: nn.Module) -> Iterator[None]:
    """Eval mode, after which every layer's mode and the random state are as before."""
    with buffers.evaluating(module), randomness.preserved(randomness.HOST):
        yield


def logits_of(module: nn.Module, batch: Any) -> Tensor:
    device = max(module.parameters(), key=Tensor.numel).device
    half = next((parameter.dtype for parameter in module.parameters() if parameter.dtype in HALF), None)
    with torch.autocast(device.type, half, cache_enabled=False) if half else nullcontext():
        logits: Tensor = module(move_data_to_device(batch[0], device))
    return logits


def predict(
    module: nn.Module, batches: Iterable[Any], summary: Callable[[Tensor, Tensor], Tensor] = lambda logits, _: logits
) -> tuple[Tensor, Tensor]:
    """`summary(logits, labels)` and the labels over all batches, in eval mode. It changes nothing."""
    results, labels = [], []
    with evaluating(module), torch.no_grad():
        for batch in batches:
            labels.append(batch[1].cpu())
            results.append(summary(logits_of(module, batch).float().cpu(), labels[-1]))
    return torch.cat(results), torch.cat(labels)
