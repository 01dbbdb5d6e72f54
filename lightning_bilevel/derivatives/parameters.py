"""Which of a module's parameters each level trains."""

from collections.abc import Collection
from functools import reduce
from typing import Any

import torch
from torch import Tensor

from lightning_bilevel.derivatives.blocks import Block, listed
from lightning_bilevel.derivatives.distributed import sharding
from lightning_bilevel.derivatives.optimized import Optimized
from lightning_bilevel.derivatives.torch_compat.kernels import HALF
from lightning_bilevel.errors import SetupError


def collect_blocks(module: Any, held: Collection[Tensor] = ()) -> tuple[Block, Block]:
    """Check the two parameter sets, and drop their frozen members. If all of x is frozen, `held` takes its place."""
    sharding.reshard(sharding.sharded_layers(module))
    names = {id(parameter): name for name, parameter in module.named_parameters()}
    upper = listed(module.upper_parameters(), "upper_parameters")
    paused = held and not any(parameter.requires_grad for parameter in upper)
    x = list(held) if paused else _trainable(upper, "upper_parameters", names)
    idle = set(Optimized.of(module).idle)
    lower_set = [p for p in listed(module.lower_parameters(), "lower_parameters") if names.get(id(p)) not in idle]
    y = _trainable(lower_set, "lower_parameters", names)
    upper_ids = {id(parameter) for parameter in x}
    if shared := [names[id(parameter)] for parameter in y if id(parameter) in upper_ids]:
        raise SetupError(
            f"`upper_parameters` and `lower_parameters` overlap: both returned {', '.join(shared)}. "
            "Give each parameter to one level."
        )
    if spread := [names[id(parameter)] for parameter in x if sharding.is_sharded(parameter)]:
        raise SetupError(
            f"The upper parameter {spread[0]} is sharded, but every process must hold x whole. Call `fully_shard` on "
            "the network alone, or pass x to it in `ignored_params`."
        )
    for parameter in (*x, *y):
        _check_type(names[id(parameter)], parameter.dtype)
    dtype = reduce(torch.promote_types, (parameter.dtype for parameter in (*x, *y)))
    lower = Block(y, dtype)
    return Block(x, dtype), sharding.ShardedBlock(lower, module) if any(map(sharding.is_sharded, y)) else lower


def _check_type(name: str, dtype: torch.dtype) -> None:
    if dtype in (torch.float32, torch.float64):
        return
    if dtype.is_complex:
        why = "a solver takes real vectors. Store `torch.view_as_real` of it, and use `view_as_complex` in the losses."
    elif dtype in HALF:
        why = (
            "in half precision, small steps and Hessian products round away. "
            "Use precision='bf16-mixed' or '16-mixed', which keep the weights in float32."
        )
    else:
        why = "it is too coarse for a step. Freeze it with `requires_grad_(False)`, or convert it."
    raise SetupError(f"The parameter {name} is {dtype}, but trainable weights must be float32 or float64: {why}")


def _trainable(returned: Any, method: str, names: dict[int, str]) -> list[Tensor]:
    parameters = [parameter for parameter in listed(returned, method) if parameter.numel()]
    if not parameters:
        raise SetupError(
            f"`{method}` gave an empty set: no trainable parameter is left for this level. "
            "Each level needs at least one `nn.Parameter` that is not frozen."
        )
    for parameter in parameters:
        if id(parameter) not in names:
            raise SetupError(
                f"`{method}` returned a tensor of shape {tuple(parameter.shape)} that is not a parameter "
                "of the module, so it would be neither trained nor saved. Store it on the module as an "
                "`nn.Parameter`, and return that object itself."
            )
    trainable = [parameter for parameter in parameters if parameter.requires_grad]
    if not trainable:
        frozen = ", ".join(names[id(parameter)] for parameter in parameters[:5])
        raise SetupError(
            f"`{method}` returned only frozen parameters ({frozen}). Set `requires_grad=True` on at least one."
        )
    return trainable
