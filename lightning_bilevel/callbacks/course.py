"""The course of a fit in a few lines: what f did, and where x went."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from torch import Tensor

from lightning_bilevel.numerics.statistics import Mean

_RISE, _LEAST_RISE, _MOST_RISE, _NEGLIGIBLE = 0.25, 0.1, 0.5, 1e-4
"""f has clearly left its best once it has lost a quarter of its fall, within 10% to 50% of its size, unless that is
under 0.01% of the fall."""
_WORSE = 0.01
"""The fraction of its size by which f must exceed its start."""
_LISTED = 6
"""The most names, and entries of one name, that are shown."""


@dataclass
class LossCurve:
    """f at the start, and its means over windows of steps. One batch's f says little."""

    start: Mean = field(default_factory=Mean)
    start_step: int = 0
    window: Mean = field(default_factory=Mean)
    latest: Mean = field(default_factory=Mean)
    best: Mean = field(default_factory=Mean)
    best_step: int = 0

    def add(self, loss: float, step: int, window: int) -> None:
        if not self.start.count:
            self.start.add(loss)
            self.start_step = step
        self.window.add(loss)
        if self.window.count >= window:
            self.latest, self.window = self.window, Mean()
            if not self.best.count or self.latest.value < self.best.value:
                self.best, self.best_step = self.latest, step

    @property
    def end(self) -> Mean:
        return self.latest if self.latest.count else self.window

    @property
    def worse_than_start(self) -> bool:
        """The start is one batch, whose noise is taken to be that of a batch at the end."""
        end = self.end
        return end.exceeds(self.start, _WORSE * abs(self.start.value) + 2 * end.error * end.count**0.5)

    @property
    def worse_than_best(self) -> bool:
        size, fall = abs(self.best.value), self.start.value - self.best.value
        # An untrained y can have any f. But where f's least value is zero, only its fall gives a scale.
        margin = max(min(_RISE * fall, _MOST_RISE * size), _LEAST_RISE * size, _NEGLIGIBLE * fall)
        return self.best.count > 0 and self.best.value < self.start.value and self.end.exceeds(self.best, margin)

    def __str__(self) -> str:
        start, end = self.start.value, self.end.value
        best, step = min((start, self.start_step), (self.best.value if self.best.count else end, self.best_step))
        where = f"at step {self.start_step}" if self.start_step else "at the start"
        means = f" The last two are means of {self.end.count} steps." if self.end.count > 1 else ""
        at_best = f"{best:.6g} at its best (step {step})"
        return f"The upper loss was {start:.6g} {where}, {at_best} and {end:.6g} at the end.{means}"


def describe_moves(start: Mapping[str, Tensor], end: Mapping[str, Tensor]) -> list[str]:
    """Where each named part of x went."""
    names = [name for name in end if name in start and start[name].shape == end[name].shape]
    if not names:
        return []
    if all(start[name].cpu().equal(end[name]) for name in names):
        return ["x has not moved."]
    lines = [f"  {name}: {describe(start[name])} -> {describe(end[name])}" for name in names[:_LISTED]]
    return ["x went:", *lines, *([f"  and {len(names) - _LISTED} more"] if len(names) > _LISTED else [])]


def describe(values: Tensor) -> str:
    """A few numbers in full, and many by their range."""
    flat = values.flatten()
    if len(flat) == 1:
        return f"{flat.item():.4g}"
    if len(flat) <= _LISTED:
        return f"[{', '.join(f'{value:.3g}' for value in flat.tolist())}]"
    return f"{len(flat)} values from {flat.min():.3g} to {flat.max():.3g} (mean {flat.double().mean():.3g})"
