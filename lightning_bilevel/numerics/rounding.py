"""How much of a computed number is rounding error."""

import torch
from torch import Tensor

_ULPS = 8


def rounding(like: Tensor) -> float:
    """The relative error to expect of a sum or a product in the type of `like`."""
    return _ULPS * torch.finfo(like.dtype).eps


def root_epsilon(like: Tensor) -> float:
    """√ε: a relative change that touches only the second half of the digits."""
    return float(torch.finfo(like.dtype).eps ** 0.5)
