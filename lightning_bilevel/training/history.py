"""What a refit must know of a module's past: where y started, and how long it was trained."""

from typing import Any

import torch
from torch import Tensor
from torch.nn.parameter import is_lazy

from lightning_bilevel.derivatives.blocks import listed
from lightning_bilevel.derivatives.survey import norm_buffers
from lightning_bilevel.errors import SetupError


class History:
    """Keeps a copy, in host memory, of y and the norm layers' statistics from before any training."""

    def __init__(self) -> None:
        self.steps = 0
        self._start: dict[str, Tensor] | None = None
        self._trained = False

    @staticmethod
    def of(module: Any) -> "History":
        """The module's own, made at the first call."""
        history: History = vars(module).setdefault("_history", History())
        return history

    def before_training(self, module: Any) -> None:
        """Call before a fit, and before trained weights are loaded. Only the first call counts."""
        if not self._trained:
            self._start, self._trained = _copy(module), True

    def before_loading(self, module: Any) -> None:
        """Weights of unknown origin may be trained, as after `ddp_spawn`, or be the start of a coming fit."""
        if self._start is None:
            self._start = _copy(module)

    def rewind(self, module: Any) -> None:
        tensors = {**dict(module.named_parameters()), **dict(module.named_buffers())}
        with torch.no_grad():
            for name, value in (self._start or {}).items():
                tensors[name].copy_(value)
        self.steps = 0


def _copy(module: Any) -> dict[str, Tensor]:
    try:
        lower = {id(parameter) for parameter in listed(module.lower_parameters(), "lower_parameters")}
    except (SetupError, AttributeError):  # A module that builds its parameters in `setup` has none yet.
        return {}
    statistics = norm_buffers(module)
    kept = [item for item in module.named_parameters() if id(item[1]) in lower]
    kept += [item for item in module.named_buffers() if item[0] in statistics]
    return {name: t.detach().to("cpu", copy=True) for name, t in kept if not (is_lazy(t) or t.is_meta)}
