"""Where to train next, given the trainings so far. It knows nothing of Trainers, and works in the units of `Scale`."""

import math
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from lightning_bilevel.implicit.scale import WEAK, Scale
from lightning_bilevel.numerics.bracketing import SLOPE_ERROR, Point, next_point

_FIRST_STEP, _LONGEST = 2.0, 7.0
"""In units: a factor of 6, and one of 600."""
_LONGER, _SHORTER, _FAR = 1.5, 0.5, 20.0
"""The limits of a step over the one before. The last holds where the hypergradients predicted the change of f."""
_GROWTH = 1.2
"""Rprop's."""
_JOINT_STEP, _JOINT_QUANTILE = 1.5, 0.9
"""Beside a search no step is taken back. So the first is shorter, and only the largest tenth of the hypergradient's
entries take it whole."""
_PREDICTED = 0.05
"""The relative error within which they have done that."""
_FADED = 0.3
"""No step grows once the derivative along the last one has fallen to this fraction."""
_LEAST_FRACTION = 0.25
"""The least fraction of its radius that an entry moves, however small its hypergradient is beside the others'."""
_FLAT, _TIE = 0.02, 0.05
"""Fractions of f's scale: a hypergradient that says nothing where x is weak, and a rise that does not end a plateau."""
_IN_LINE = 0.9
"""The cosine from which an earlier training counts as lying on the line of a step."""
_MISSES = 2
"""After this many trainings in a row without a gain, a step may go against the hypergradient."""
_REMEMBERED = 4
"""Trainings beside the centre."""


@dataclass
class Trial:
    x: Tensor
    loss: float
    """Infinite if the training diverged."""
    gradient: Tensor
    held_back: float | None = None
    """f on the upper data that the gradient has not seen, if there are any."""
    dead: bool = False
    """Whether x kept y from learning."""
    weak: bool = False
    """Whether x is too weak to matter."""


class Proposal(NamedTuple):
    step: Tensor
    gain: float
    """The fall of f to expect. It is infinite where the trainings so far cannot tell."""


@dataclass
class Search:
    """Sign steps with a radius for each entry, as in Rprop, which turn into a line search between two trainings.

    A hypergradient on a network has the right sign far more often than the right size, and the values of f have the
    last word. On a plateau there is no gradient to follow, so x probes towards where it would begin to matter.
    """

    scales: Scale
    centre: Trial
    """The lowest training, or the latest one on a plateau."""
    untrained: float
    """f at y's start."""
    radii: Tensor
    near: list[Trial] = field(default_factory=list)
    last_gain: float = math.inf
    misses: int = 0
    """Trainings since the centre last moved."""
    joint: bool = False
    """Whether other values change between the trainings as well."""

    @classmethod
    def start(cls, scales: Scale, first: Trial, untrained: float, joint: bool = False) -> "Search":
        """An effect that fades on both sides, as a logit's does, is all but gone after a whole first step."""
        radii = torch.where(scales.growth == 0, _SHORTER, 1.0) * _FIRST_STEP
        return cls(scales, first, untrained, torch.full_like(radii, _JOINT_STEP) if joint else radii, joint=joint)

    @property
    def scale(self) -> float:
        """What a change of f is measured against: its size, unless training changes it by less."""
        loss = self.centre.loss
        return min(abs(loss), abs(self.untrained - loss)) if loss < math.inf else 0.0

    def observe(self, trial: Trial, overfits: bool = False) -> None:
        """A trial that `overfits` counts as a rise of f."""
        centre, move = self.centre, self.scales.between(self.centre.x, trial.x)
        if overfits:
            trial = Trial(trial.x, math.inf, torch.zeros_like(trial.gradient))
        lower = trial.loss < centre.loss - (_TIE * abs(centre.loss) if trial.dead and not centre.dead else 0.0)
        crossing = self._on_plateau(centre) and self._on_plateau(trial)
        if crossing and self._downhill(trial) @ move > 0:
            lower |= centre.dead or trial.loss < centre.loss + _TIE * self.scale
        lower |= centre.dead and not trial.dead and trial.loss < math.inf
        self.radii = self._radii(trial, move, lower)
        if lower and self.last_gain < centre.loss - trial.loss < math.inf:  # The gains grow, so no minimum is near.
            self.radii = self.radii.maximum((_LONGER**2 * move.abs()).clamp_max(_FIRST_STEP))
        if lower:
            self.centre, self.last_gain, self.misses, trial = trial, abs(centre.loss - trial.loss), 0, centre
        else:
            self.misses += 1
        if not crossing:  # x has been seen to matter, so a small gradient now means a minimum.
            self.centre = replace(self.centre, weak=False)
        distance = {id(other): self._to(other).norm().item() for other in (*self.near, trial)}
        self.near = sorted([*self.near, trial], key=lambda other: distance[id(other)])[:_REMEMBERED]

    def follow(self, trial: Trial) -> None:
        """Rprop alone, for trainings whose losses cannot be compared, since other values changed as well."""
        turned = self._downhill(self.centre) * self._downhill(trial) < 0
        self.radii = torch.where(turned, _SHORTER * self.radii, (_GROWTH * self.radii).clamp_max(_FIRST_STEP))
        self.centre, self.misses = trial, 0

    def propose(self) -> Proposal:
        step = self._downhill(self.centre) * self.radii
        if not step.any():  # Nothing says which way to go, so both are tried, further each time.
            length = _FIRST_STEP * _LONGER ** (self.misses // 2) * (-1) ** self.misses
            return Proposal(torch.full_like(step, length), math.inf)
        direction = step / step.abs().max()
        points = [point for trial in self.near if (point := self._on_line(trial, direction))]
        ahead = min((point for point in points if point.at > 0), default=None)
        behind = max((point for point in points if point.at < 0), default=None)
        slope = self._derivative_along(self.centre, direction)
        predicted = -slope * step.abs().max().item()
        if ahead is None:
            return Proposal(step, max(SLOPE_ERROR * predicted, self.last_gain / 2))
        at, gain = next_point(slope, ahead, behind)
        if len(step) == 1:
            return Proposal(at * direction, gain)
        # With several entries one line is not all there is, and one miss may be that of a few of them.
        return Proposal(step if at < 0 and self.misses < _MISSES else at * direction, max(gain, predicted / 2))

    def state_dict(self) -> dict[str, Any]:
        parts = {"scales": vars(self.scales), "centre": vars(self.centre), "near": list(map(vars, self.near))}
        return {**vars(self), **parts}

    @classmethod
    def from_state_dict(cls, saved: dict[str, Any]) -> "Search":
        centre, *near = (Trial(**trial) for trial in (saved["centre"], *saved["near"]))
        return cls(**{**saved, "scales": Scale(**saved["scales"]), "centre": centre, "near": near})

    def _gradient(self, trial: Trial) -> Tensor:
        return self.scales.gradient(trial.x, trial.gradient)

    def _on_plateau(self, trial: Trial) -> bool:
        return trial.dead or (trial.weak and self._gradient(trial).abs().sum().item() < _FLAT * self.scale)

    def _downhill(self, trial: Trial) -> Tensor:
        """Each entry's way down, as a fraction of its radius."""
        growth = self.scales.growth
        if self._on_plateau(trial) and growth.any():
            weaker = -growth * (self.scales.effects > WEAK)
            return weaker if trial.dead and weaker.any() else growth
        gradient = self._gradient(trial)
        if not gradient.any():
            return gradient
        sizes = gradient[gradient != 0].abs()
        typical = float(np.quantile(sizes.double(), _JOINT_QUANTILE)) if self.joint else sizes.median()
        fractions = (gradient.abs() / typical).clamp(0 if self.joint else _LEAST_FRACTION, 1)
        # A weak entry's gradient is small only because it is weak.
        strengthening = (self.scales.effects < WEAK) & (gradient * growth < 0)
        return -gradient.sign() * torch.where(strengthening, 1.0, fractions)

    def _derivative_along(self, trial: Trial, direction: Tensor) -> float:
        if trial.loss == math.inf and trial is not self.centre:
            return math.copysign(math.inf, self._to(trial) @ direction)
        if self._on_plateau(trial):
            return math.copysign(math.inf, -self._downhill(trial) @ direction)
        return float(self._gradient(trial) @ direction)

    def _to(self, trial: Trial) -> Tensor:
        return self.scales.between(self.centre.x, trial.x)

    def _on_line(self, trial: Trial, direction: Tensor) -> Point | None:
        away = self._to(trial)
        along = float(away @ direction)
        if not abs(along) > _IN_LINE * away.norm() * direction.norm():
            return None
        rise = math.inf if trial.loss == math.inf else trial.loss - self.centre.loss
        return Point(along / float(direction @ direction), rise, self._derivative_along(trial, direction))

    def _radii(self, trial: Trial, move: Tensor, lower: bool) -> Tensor:
        length = move.abs().max()
        if self._on_plateau(self.centre) and lower:
            return (_LONGER * length).clamp_max(_LONGEST if self._on_plateau(trial) else _FIRST_STEP * _LONGER)
        if self._on_plateau(self.centre) or self._on_plateau(trial) or trial.loss == math.inf:
            return _SHORTER * length
        before, now = self._gradient(self.centre), self._gradient(trial)
        planned = self._downhill(self.centre) * self.radii
        if not lower and planned @ move < 0:  # A look in the other direction says nothing of the radii.
            return self.radii
        radii = self.radii * (length / planned.abs().max()).nan_to_num(1.0).clamp_max(1)
        turned, zero_at = before * now < 0, (before / (before - now)).nan_to_num(1.0)
        if not lower:
            return torch.where(turned, move.abs() * zero_at.clamp(0.2, 0.6), 0.6 * radii)
        predicted, change = float((before + now) @ move) / 2, trial.loss - self.centre.loss
        most = _FAR if abs(predicted - change) < _PREDICTED * abs(change) else _LONGER
        fading = now.abs() < before.abs()
        onward = radii * torch.where(fading, (zero_at - 1).clamp(_SHORTER, most), _LONGER)
        if most != _FAR and now @ move > _FADED * (before @ move):
            onward = onward.minimum(radii)
        onward = onward.clamp_max(math.inf if most == _FAR else _LONGEST)
        return torch.where(turned, move.abs() * (1 - zero_at).clamp(0.2, 0.8), onward)
