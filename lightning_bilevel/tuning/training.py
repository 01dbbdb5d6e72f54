"""The record of one training."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from lightning_bilevel.implicit.scale import FEW


@dataclass(frozen=True)
class Training:
    """One training of a tuning.

    Attributes:
        upper_loss: f on all the upper data, or the monitored metric where nothing is learned. It is infinite if the
            training failed.
        values: The searched values and x in the module's own units, by name. A large x is given by its least, mean
            and largest value.
        outcome: "start", "better", "worse", "dead", "diverged", "failed", "overfitted" or "another seed".
        held_back_loss: With a large x, f on the quarter of the upper data that no hypergradient saw.
        monitored: The monitored metric at the end, if there is one.
        error: What a failed training raised.
    """

    upper_loss: float
    values: dict[str, Any]
    outcome: str
    held_back_loss: float | None = None
    monitored: float | None = None
    error: str | None = None

    @property
    def score(self) -> float:
        """What the best training is chosen by."""
        return self.upper_loss if self.monitored is None else self.monitored


def flatten(values: Mapping[str, Tensor]) -> dict[str, float]:
    """A number for each entry, while they are few."""
    few = sum(value.numel() for value in values.values()) <= FEW
    flat = {}
    for name, value in values.items():
        value = value.detach().cpu().double().flatten()
        if len(value) == 1:
            flat[name] = value.item()
        elif few:
            flat |= {f"{name}[{index}]": entry for index, entry in enumerate(value.tolist())}
        elif len(value):
            figures = {"least": value.min(), "mean": value.mean(), "largest": value.max()}
            flat |= {f"{name} ({word})": figure.item() for word, figure in figures.items()}
    return flat
