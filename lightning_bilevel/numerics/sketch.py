"""A short linear image of a long vector that has about the same norm (Charikar, Chen and Farach-Colton, 2002)."""

import torch
from torch import Tensor

LENGTH = 2**18


def sketch(vector: Tensor) -> Tensor:
    """Pieces of `LENGTH` entries, added up with fixed random signs. A short or a sharded vector stays as it is."""
    if len(vector) <= LENGTH or type(vector) is not Tensor:
        return vector
    count, rest = divmod(len(vector), LENGTH)
    signs = torch.randint(2, (count,), generator=torch.Generator().manual_seed(0), device="cpu").to(vector) * 2 - 1
    folded = signs @ vector[: count * LENGTH].view(count, LENGTH)
    folded[:rest] += vector[count * LENGTH :]
    return folded
