"""Buffers that a forward pass changes, such as BatchNorm's statistics, change once a step."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from torch import Tensor, nn

from lightning_bilevel.derivatives.blocks import Level
from lightning_bilevel.derivatives.distributed.ranks import Ranks
from lightning_bilevel.derivatives.torch_compat.internals import copy_all


class BufferLedger:
    """Starts every pass of a step from the same buffers, and keeps the changes of one pass.

    A buffer follows the first pass of the level that owns it: the lower loss if that changes it,
    so that running statistics describe the training data, and otherwise the upper loss.
    """

    def __init__(self, module: nn.Module, owners: dict[str, Level]) -> None:
        paths = [name.rpartition(".") for name in owners]
        self._slots = [(module.get_submodule(path), name) for path, _, name in paths]
        self._owners = list(owners.values())
        self._start = [buffer.clone() for buffer in self._live()]
        self._kept = list(self._start)
        self._restored: dict[int, Tensor] = {}

    def statistics(self) -> list[Tensor]:
        """The starting values of the floating-point buffers. Counters are not statistics."""
        return [buffer for buffer in self._start if buffer.is_floating_point()]

    def restore(self, statistics: Sequence[Tensor]) -> None:
        """Have `commit` write these, which `statistics` gave at an earlier step."""
        indices = (index for index, buffer in enumerate(self._start) if buffer.is_floating_point())
        self._restored = dict(zip(indices, statistics, strict=False))

    def rewind(self) -> None:
        self._assign(self._start)

    def keep(self, level: Level, weight: float) -> None:
        """Count the pass that just ran. Micro-batches add up their changes by weight."""
        for index, (live, start) in enumerate(zip(self._live(), self._start, strict=True)):
            if self._owners[index] != level or live.shape != start.shape:
                continue
            if weight == 1 or not live.is_floating_point():
                self._kept[index] = live.clone()
            else:
                self._kept[index] = self._kept[index] + weight * (live - start)

    def commit(self, ranks: Ranks, like: Tensor) -> None:
        """Write the kept values, averaged over the processes."""
        shared = [index for index, kept in enumerate(self._kept) if kept.is_floating_point()]
        if shared and ranks.size > 1:
            flat = [self._kept[index].reshape(-1).to(like.dtype) for index in shared]
            for index, mean in zip(shared, ranks.mean(lambda: flat, [len(f) for f in flat], like), strict=True):
                self._kept[index] = mean.view_as(self._kept[index])
        self._assign([self._restored.get(index, kept) for index, kept in enumerate(self._kept)])

    def _live(self) -> list[Tensor]:
        # `.data` leaves the version counter alone, so graphs that saved a buffer stay valid.
        return [getattr(owner, name).data for owner, name in self._slots]

    def _assign(self, values: Sequence[Tensor]) -> None:
        # A cache that the module has regrown keeps its new contents.
        pairs = [pair for pair in zip(self._live(), values, strict=True) if pair[0].shape == pair[1].shape]
        if pairs:
            copy_all([live for live, _ in pairs], [value for _, value in pairs])


@contextmanager
def preserving_modes(module: nn.Module) -> Iterator[list[tuple[nn.Module, bool]]]:
    modes = [(layer, layer.training) for layer in module.modules()]
    try:
        yield modes
    finally:
        for layer, training in modes:
            layer.training = training


@contextmanager
def evaluating(module: nn.Module, batch_statistics: bool = False) -> Iterator[None]:
    """Evaluation mode. With `batch_statistics` norm layers keep their mode, so that a gradient sees them follow y."""
    with preserving_modes(module) as modes:
        module.eval()
        for layer, training in modes:
            if batch_statistics and hasattr(layer, "running_mean"):
                layer.training = training
        yield
