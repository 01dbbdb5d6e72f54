"""The parameters of each level, seen as one flat vector."""

from collections.abc import Iterable, Sequence
from functools import reduce
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor, nn

from lightning_bilevel.derivatives.internals import copy_all
from lightning_bilevel.errors import SetupError

Level = Literal["upper", "lower"]


class Pair(NamedTuple):
    """A point or a direction z = (x, y), as two flat vectors."""

    x: Tensor
    y: Tensor

    def norm(self) -> Tensor:
        return torch.hypot(torch.linalg.vector_norm(self.x), torch.linalg.vector_norm(self.y))

    def joined(self) -> Tensor:
        return torch.cat(self)

    def like(self, joined: Tensor) -> "Pair":
        """Cut a joined vector where this pair is cut."""
        return Pair(joined[: len(self.x)], joined[len(self.x) :])


class Block:
    """Converts between a list of parameters and a flat vector."""

    def __init__(self, parameters: Sequence[Tensor], dtype: torch.dtype) -> None:
        self.parameters = list(parameters)
        self.dtype = dtype
        self.device = self.parameters[0].device
        self._sizes = [parameter.numel() for parameter in self.parameters]
        self.size = sum(self._sizes)
        self._addresses: list[int] = []
        self._views: list[Tensor] = []

    def zeros(self) -> Tensor:
        return torch.zeros(self.size, dtype=self.dtype, device=self.device)

    def read(self) -> Tensor:
        """A copy of the parameters' values."""
        return self._join(self._storage(), copy=True)

    def write(self, vector: Tensor) -> None:
        targets = self._storage()
        if len(targets) == 1 and targets[0].ndim == 1:
            targets[0].copy_(vector)
        else:
            copy_all(targets, self._cut(vector, targets))

    def _storage(self) -> list[Tensor]:
        """Detached views of the parameters, flat where their layout allows. They follow a swap of `.data`."""
        addresses = [parameter.data_ptr() for parameter in self.parameters]
        if addresses != self._addresses:
            self._addresses = addresses
            self._views = [p.detach().view(-1) if p.is_contiguous() else p.detach() for p in self.parameters]
        return self._views

    def flatten(self, gradients: Sequence[Tensor | None]) -> Tensor:
        """Join gradients, with zeros for the unused parameters. The result may share their memory."""
        pieces = []
        for gradient, parameter in zip(gradients, self.parameters, strict=True):
            if gradient is None:
                gradient = torch.zeros_like(parameter)
            elif gradient.requires_grad:
                gradient = gradient.detach()
            pieces.append(gradient.to_dense() if gradient.is_sparse else gradient)
        return self._join(pieces, copy=False)

    def _join(self, pieces: list[Tensor], copy: bool) -> Tensor:
        # On a small problem each call into torch counts, so none is made that would do nothing.
        pieces = [piece if piece.ndim == 1 else piece.flatten() for piece in pieces]
        joined = torch.cat(pieces) if len(pieces) > 1 else pieces[0].clone() if copy else pieces[0]
        return joined if joined.dtype == self.dtype else joined.to(self.dtype)

    def unflatten(self, vector: Tensor) -> list[Tensor]:
        """Views of a flat vector in the parameters' shapes."""
        return self._cut(vector, self.parameters)

    def _cut(self, vector: Tensor, shaped: list[Tensor]) -> list[Tensor]:
        pieces = vector.split_with_sizes(self._sizes) if len(self._sizes) > 1 else (vector,)
        return [piece if like.ndim == 1 else piece.view_as(like) for piece, like in zip(pieces, shaped, strict=True)]


def listed(parameters: Any, method: str) -> list[Tensor]:
    """What `upper_parameters` or `lower_parameters` returned, as a list without repeats."""
    if isinstance(parameters, Tensor):
        parameters = [parameters]
    items = list(parameters) if isinstance(parameters, Iterable) else [parameters]
    for item in items:
        if not isinstance(item, Tensor):
            raise SetupError(
                f"`{method}` gave {type(item).__name__} where a parameter was expected. "
                "Return parameters, as in `return [self.x]` or `return self.net.parameters()`."
            )
    return list({id(item): item for item in items}.values())


def collect_blocks(module: nn.Module, upper: Any, lower: Any) -> tuple[Block, Block]:
    """Check the two parameter sets, and drop their frozen members."""
    names = {id(parameter): name for name, parameter in module.named_parameters()}
    x = _trainable(upper, "upper_parameters", names)
    y = _trainable(lower, "lower_parameters", names)
    upper_ids = {id(parameter) for parameter in x}
    if shared := [names[id(parameter)] for parameter in y if id(parameter) in upper_ids]:
        raise SetupError(
            f"`upper_parameters` and `lower_parameters` overlap: both returned {', '.join(shared)}. "
            "Give each parameter to one level."
        )
    for parameter in (*x, *y):
        if parameter.dtype not in (torch.float32, torch.float64):
            raise SetupError(
                f"The parameter {names[id(parameter)]} is {parameter.dtype}, but trainable weights must be "
                "float32 or float64: in half precision, small steps and Hessian products round away. "
                "Use precision='bf16-mixed' or '16-mixed', which keep the weights in float32."
            )
    dtype = reduce(torch.promote_types, (parameter.dtype for parameter in (*x, *y)))
    return Block(x, dtype), Block(y, dtype)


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
