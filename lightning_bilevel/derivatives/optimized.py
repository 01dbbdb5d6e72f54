"""What a user's own optimisers make of the lower problem: which parameters it has, and a penalty in g."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor, nn, optim

from lightning_bilevel.derivatives.blocks import Block, listed
from lightning_bilevel.derivatives.distributed.sharding import local, sum_of_squares

_COUPLED = (
    *(optim.SGD, optim.ASGD, optim.Adagrad, optim.Adadelta, optim.RMSprop),
    *(optim.Adam, optim.Adamax, optim.NAdam, optim.RAdam),
)
"""These add `weight_decay` · y to the gradient, unless a group asks for `decoupled_weight_decay`."""


@dataclass
class Optimized:
    """It stays with the module, by the parameters' names, so that `certify` judges the problem that was solved.

    Attributes:
        idle: The lower parameters that the optimisers leave out, and that are therefore no part of y.
        decays: The coefficient c of each term ½c‖w‖² that an optimiser adds to g.
        ignored: The optimisers whose weight decay is no such term, as AdamW's is not.
    """

    idle: list[str] = field(default_factory=list)
    decays: dict[str, float] = field(default_factory=dict)
    ignored: list[str] = field(default_factory=list)

    @staticmethod
    def of(module: nn.Module) -> "Optimized":
        found: Optimized = vars(module).get("_optimized") or Optimized()
        return found

    @staticmethod
    def note(module: Any, optimizers: Iterable[optim.Optimizer]) -> None:
        """Unless none of them lists a lower parameter."""
        own, found, stepped = set(map(id, listed(module.lower_parameters(), "lower_parameters"))), Optimized(), set()
        names = {id(parameter): name for name, parameter in module.named_parameters() if id(parameter) in own}
        for optimizer in optimizers:
            for group in optimizer.param_groups:
                members = [names[id(parameter)] for parameter in group["params"] if id(parameter) in names]
                stepped.update(members)
                if decay := _coupled_decay(optimizer, group):
                    found.decays |= dict.fromkeys(members, decay)
                elif members and group.get("weight_decay") and type(optimizer).__name__ not in found.ignored:
                    found.ignored.append(type(optimizer).__name__)
        if stepped:
            found.idle, module._optimized = sorted(set(names.values()) - stepped), found

    def penalty(self, module: nn.Module) -> Any:
        groups: dict[float, list[Tensor]] = {}
        for name, parameter in module.named_parameters():
            if name in self.decays:
                groups.setdefault(self.decays[name], []).append(parameter)
        return sum(decay / 2 * sum_of_squares(parameters) for decay, parameters in groups.items())


def set_gradients(block: Block, vector: Tensor, optimizer: optim.Optimizer, has_decay: bool) -> None:
    """For the optimiser's step. If `vector` has its decay already, that is taken out, since it adds it again."""
    for parameter, piece in zip(block.parameters, block.unflatten(vector), strict=True):
        parameter.grad = torch.empty_like(parameter)
        local(parameter.grad).copy_(piece)
        if isinstance(optimizer, optim.SparseAdam):
            parameter.grad = parameter.grad.to_sparse(1)
    for group in optimizer.param_groups:
        if has_decay and (decay := _coupled_decay(optimizer, group)):
            for parameter in group["params"]:
                if parameter.grad is not None:
                    parameter.grad.sub_(parameter.detach(), alpha=decay)


def _coupled_decay(optimizer: optim.Optimizer, group: dict[str, Any]) -> float:
    is_coupled = type(optimizer) in _COUPLED and not group.get("decoupled_weight_decay")
    return float(group["weight_decay"]) if is_coupled else 0.0
