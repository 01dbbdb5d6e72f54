"""Lower parameters that `fully_shard` has spread over the processes."""

import sys
from collections.abc import Iterable, Mapping, Sequence
from itertools import accumulate
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn

from lightning_bilevel.derivatives import randomness
from lightning_bilevel.derivatives.blocks import Block
from lightning_bilevel.derivatives.distributed.shards import Shard
from lightning_bilevel.errors import SetupError

PENALTY_ADVICE = (
    "A penalty on sharded weights must come back as a plain tensor. Write it with "
    "`lightning_bilevel.sum_of_squares(parameters)`, or call `.full_tensor()` on each sum that is a DTensor."
)


def is_sharded(tensor: Any) -> bool:
    """Whether it is a DTensor. Their module is slow to import, and loaded wherever one exists."""
    return isinstance(tensor, getattr(sys.modules.get("torch.distributed.tensor"), "DTensor", ()))


def local(tensor: Any) -> Tensor:
    """This process's part, which shares the tensor's memory."""
    part: Tensor = tensor.detach().to_local() if is_sharded(tensor) else tensor.detach()
    return part


def sum_of_squares(parameters: Tensor | Iterable[Tensor]) -> Tensor:
    """Σ wᵢ² as a plain scalar, for a penalty on weights that may be sharded.

    Example:
        >>> sum_of_squares([torch.ones(2), torch.tensor(3.0)])
        tensor(11.)
    """
    sums: list[Any] = [w.square().sum() for w in ([parameters] if isinstance(parameters, Tensor) else parameters)]
    plain, spread = [s for s in sums if not is_sharded(s)], [s for s in sums if is_sharded(s)]
    if spread:
        plain.append(sum(spread[1:], spread[0]).full_tensor())
    return torch.stack(plain).sum() if plain else torch.zeros(())


def sharded_layers(module: nn.Module) -> list[Any]:
    kind = getattr(sys.modules.get("torch.distributed.fsdp"), "FSDPModule", ())
    return [layer for layer in module.modules() if isinstance(layer, kind)]


def reshard(layers: Iterable[Any]) -> None:
    """After a forward pass without a backward one, a layer shows whole weights in the place of its parameters."""
    for layer in layers:
        layer.reshard()


class ShardedBlock(Block):
    """Converts between the parameters and a `Shard`, whose head holds those that are not sharded."""

    def __init__(self, block: Block, module: nn.Module) -> None:
        super().__init__(sorted(block.parameters, key=is_sharded), block.dtype)
        _check_layout(module, self.parameters)
        sizes = [parameter.numel() for parameter in block.parameters]
        self._offsets = dict(zip(map(id, block.parameters), accumulate([0, *sizes]), strict=False))
        self._sizes = [local(parameter).numel() for parameter in self.parameters]
        self._head = sum(parameter.numel() for parameter in self.parameters if not is_sharded(parameter))
        self._layers = sharded_layers(module)

    def zeros(self) -> Tensor:
        return Shard.of(torch.zeros(sum(self._sizes), dtype=self.dtype, device=self.device), self._head, self.size)

    def normal(self, *position: int | str, drawn_as: torch.dtype | None = None) -> Tensor:
        """The same numbers as without sharding."""
        pieces = []
        for parameter in self.parameters:
            part = local(parameter)
            rows = -(-len(parameter) // dist.get_world_size()) * dist.get_rank() if is_sharded(parameter) else 0
            start = self._offsets[id(parameter)] + rows * parameter.shape[1:].numel()
            pieces.append(randomness.normal_range(start, part.numel(), self.size, drawn_as or self.dtype, position))
        return self._join(pieces, copy=False).to(self.device)

    def write(self, vector: Tensor) -> None:
        reshard(self._layers)
        for target, piece in zip(self._storage(), self.unflatten(vector), strict=True):
            target.copy_(piece)

    def flatten(self, gradients: Sequence[Tensor | None]) -> Tensor:
        pieces = [torch.zeros_like(p) if g is None else g for g, p in zip(gradients, self.parameters, strict=True)]
        return self._join([local(piece).to_dense() for piece in pieces], copy=False)

    def unflatten(self, vector: Tensor) -> list[Tensor]:
        """In the shapes of this process's parts."""
        assert isinstance(vector, Shard)
        return self._cut(vector.local, self._storage())

    def _storage(self) -> list[Tensor]:
        return [local(parameter) for parameter in self.parameters]

    def _join(self, pieces: list[Tensor], copy: bool) -> Tensor:
        return Shard.of(super()._join(pieces, copy), self._head, self.size)


def _check_layout(module: nn.Module, parameters: Sequence[Any]) -> None:
    managed = {id(parameter) for layer in sharded_layers(module) for parameter in layer.parameters()}
    names = {id(parameter): name for name, parameter in module.named_parameters()}
    for parameter in filter(is_sharded, parameters):
        cuts = [place for axis, place in enumerate(parameter.placements) if parameter.device_mesh.size(axis) > 1]
        everywhere = parameter.device_mesh.size() == dist.get_world_size()
        if not (id(parameter) in managed and everywhere and len(cuts) <= 1 and all(cut.is_shard(0) for cut in cuts)):
            raise SetupError(
                f"The parameter {names[id(parameter)]} is placed as {parameter.placements}, but a solver needs each "
                "weight whole, or cut along its first axis over all processes. Use `fully_shard` alone, with "
                "`ModelParallelStrategy(data_parallel_size=<all processes>, tensor_parallel_size=1)`."
            )


def pack(state: Any) -> Any:
    """This process's part of a saved state, as primitives and plain tensors."""
    if isinstance(state, Shard):
        return {"shard": state.local.to("cpu", copy=True), "head": state.head, "total": state.total}
    if is_sharded(state):
        return {"rows": local(state).to("cpu", copy=True), "shape": list(state.shape), "stride": list(state.stride())}
    return _each(state, pack)


def unpack(state: Any, like: Any) -> Any:
    """What `pack` packed. `like` is any sharded parameter."""
    if isinstance(state, Mapping) and state.keys() == {"shard", "head", "total"}:
        return Shard.of(state["shard"], state["head"], state["total"])
    if isinstance(state, Mapping) and state.keys() == {"rows", "shape", "stride"}:
        layout = {"shape": torch.Size(state["shape"]), "stride": tuple(state["stride"])}
        return sys.modules["torch.distributed.tensor"].DTensor.from_local(
            state["rows"], like.device_mesh, like.placements, **layout
        )
    return _each(state, lambda item: unpack(item, like))


def _each(state: Any, change: Any) -> Any:
    if type(state) is dict:
        return {name: change(item) for name, item in state.items()}
    return [change(item) for item in state] if type(state) is list else state
