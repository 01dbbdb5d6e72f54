"""The parameters of each level, seen as one flat vector."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor

from lightning_bilevel.derivatives import randomness
from lightning_bilevel.derivatives.torch_compat.internals import copy_all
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

    def normal(self, *position: int | str, drawn_as: torch.dtype | None = None) -> Tensor:
        """A random vector that depends only on `position` and on the type that it is drawn as."""
        drawn = randomness.normal_range(0, self.size, self.size, drawn_as or self.dtype, position)
        return drawn.to(self.dtype).to(self.device)

    def follow(self) -> None:
        """Let go of the memory that the parameters had before the module moved to another device."""
        self.device, self._addresses, self._views = self.parameters[0].device, [], []

    @contextmanager
    def thawed(self) -> Iterator[None]:
        """Let autograd see a level that the user has frozen as a whole."""
        try:
            for parameter in self.parameters:
                parameter.requires_grad_(True)
            yield
        finally:
            for parameter in self.parameters:
                parameter.requires_grad_(False)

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
            gradient = gradient.to_dense() if gradient.is_sparse else gradient
            # Autograd's zero, as from `sign`, has no memory until it is cloned.
            pieces.append(gradient if gradient.data_ptr() else gradient.clone())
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
