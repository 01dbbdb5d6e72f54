"""Gives a BatchNorm layer that normalises by the batch at hand the fixed statistics of one batch."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch import Tensor, nn

_BATCH_NORMS = (nn.BatchNorm1d, nn.BatchNorm2d, nn.BatchNorm3d, nn.SyncBatchNorm)


@contextmanager
def keeping_statistics(model: nn.Module) -> Iterator[None]:
    """Each such layer keeps the mean and the variance of what it is given in here."""
    seen: dict[Any, list[Tensor]] = {}

    def note(layer: nn.Module, inputs: tuple[Tensor, ...]) -> None:
        seen.setdefault(layer, []).append(inputs[0].transpose(0, 1).flatten(1))

    with ExitStack() as hooks:
        for layer in model.modules():
            if isinstance(layer, _BATCH_NORMS) and layer.running_mean is None:
                hooks.enter_context(layer.register_forward_pre_hook(note))
        yield
    for norm, inputs in seen.items():
        norm.running_var, norm.running_mean = torch.var_mean(torch.cat(inputs, 1), 1, correction=0)
        norm.num_batches_tracked, norm.track_running_stats = norm.running_mean.new_ones((), dtype=torch.long), True
