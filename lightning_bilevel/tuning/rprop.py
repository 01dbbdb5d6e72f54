"""Sign steps on x from whole trainings. They know nothing of Trainers, and are in the units of `Scale`."""

import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple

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
class Observation:
    """f and the hypergradient at the end of a training under x."""

    x: Tensor
    loss: float
    """Infinite if the training diverged."""
    gradient: Tensor
    dead: bool = False
    """Whether x kept y from learning."""
    weak: bool = False
    """Whether x is too weak to matter."""
    scale: Scale | None = None
    """That of x, if this training measured it."""


class Proposal(NamedTuple):
    step: Tensor
    gain: float
    """The fall of f to expect. It is infinite where the trainings so far cannot tell."""


@dataclass
class RpropSearch:
    """Sign steps with a radius for each entry, as in Rprop, which turn into a line search between two trainings.

    A hypergradient on a network has the right sign far more often than the right size, and the values of f have the
    last word. On a plateau there is no gradient to follow, so x probes towards where it would begin to matter.
    """

    scale: Scale
    centre: Observation
    """The lowest training, or the latest one on a plateau."""
    untrained: float
    """f at y's start."""
    radii: Tensor
    near: list[Observation] = field(default_factory=list)
    last_gain: float = math.inf
    misses: int = 0
    """Trainings since the centre last moved."""
    joint: bool = False
    """Whether other values change between the trainings as well."""

    @classmethod
    def start(cls, scale: Scale, first: Observation, untrained: float, joint: bool = False) -> "RpropSearch":
        """An effect that fades on both sides, as a logit's does, is all but gone after a whole first step."""
        radii = torch.where(scale.growth == 0, _SHORTER, 1.0) * _FIRST_STEP
        return cls(scale, first, untrained, torch.full_like(radii, _JOINT_STEP) if joint else radii, joint=joint)

    @property
    def loss_scale(self) -> float:
        """What a change of f is measured against: its size, unless training changes it by less."""
        loss = self.centre.loss
        return min(abs(loss), abs(self.untrained - loss)) if loss < math.inf else 0.0

    def observe(self, seen: Observation) -> None:
        centre, move = self.centre, self.scale.between(self.centre.x, seen.x)
        lower = seen.loss < centre.loss - (_TIE * abs(centre.loss) if seen.dead and not centre.dead else 0.0)
        crossing = self._on_plateau(centre) and self._on_plateau(seen)
        if crossing and self._downhill(seen) @ move > 0:
            lower |= centre.dead or seen.loss < centre.loss + _TIE * self.loss_scale
        lower |= centre.dead and not seen.dead and seen.loss < math.inf
        self.radii = self._radii(seen, move, lower)
        if lower and self.last_gain < centre.loss - seen.loss < math.inf:  # The gains grow, so no minimum is near.
            self.radii = self.radii.maximum((_LONGER**2 * move.abs()).clamp_max(_FIRST_STEP))
        if lower:
            self.centre, self.last_gain, self.misses, seen = seen, abs(centre.loss - seen.loss), 0, centre
        else:
            self.misses += 1
        if not crossing:  # x has been seen to matter, so a small gradient now means a minimum.
            self.centre = replace(self.centre, weak=False)
        distance = {id(other): self._to(other).norm().item() for other in (*self.near, seen)}
        self.near = sorted([*self.near, seen], key=lambda other: distance[id(other)])[:_REMEMBERED]

    def follow(self, seen: Observation) -> None:
        """Rprop alone, for trainings whose losses cannot be compared, since other values changed as well."""
        turned = self._downhill(self.centre) * self._downhill(seen) < 0
        self.radii = torch.where(turned, _SHORTER * self.radii, (_GROWTH * self.radii).clamp_max(_FIRST_STEP))
        self.centre, self.misses = seen, 0

    def propose(self) -> Proposal:
        step = self._downhill(self.centre) * self.radii
        if not step.any():  # Nothing says which way to go, so both are tried, further each time.
            length = _FIRST_STEP * _LONGER ** (self.misses // 2) * (-1) ** self.misses
            return Proposal(torch.full_like(step, length), math.inf)
        direction = step / step.abs().max()
        points = [point for seen in self.near if (point := self._on_line(seen, direction))]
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

    def _gradient(self, seen: Observation) -> Tensor:
        return self.scale.gradient(seen.x, seen.gradient)

    def _on_plateau(self, seen: Observation) -> bool:
        return seen.dead or (seen.weak and self._gradient(seen).abs().sum().item() < _FLAT * self.loss_scale)

    def _downhill(self, seen: Observation) -> Tensor:
        """Each entry's way down, as a fraction of its radius."""
        growth = self.scale.growth
        if self._on_plateau(seen) and growth.any():
            weaker = -growth.where(self.scale.effects > WEAK, 0)
            return weaker if seen.dead and weaker.any() else growth
        gradient = self._gradient(seen)
        if not gradient.any():
            return gradient
        sizes = gradient[gradient != 0].abs()
        typical = float(np.quantile(sizes.double(), _JOINT_QUANTILE)) if self.joint else sizes.median()
        fractions = (gradient.abs() / typical).clamp(0 if self.joint else _LEAST_FRACTION, 1)
        # A weak entry's gradient is small only because it is weak.
        strengthening = (self.scale.effects < WEAK) & (gradient * growth < 0)
        return -gradient.sign() * torch.where(strengthening, 1.0, fractions)

    def _derivative_along(self, seen: Observation, direction: Tensor) -> float:
        if seen.loss == math.inf and seen is not self.centre:
            return math.copysign(math.inf, self._to(seen) @ direction)
        if self._on_plateau(seen):
            return math.copysign(math.inf, -self._downhill(seen) @ direction)
        return float(self._gradient(seen) @ direction)

    def _to(self, seen: Observation) -> Tensor:
        return self.scale.between(self.centre.x, seen.x)

    def _on_line(self, seen: Observation, direction: Tensor) -> Point | None:
        away = self._to(seen)
        along = float(away @ direction)
        if not abs(along) > _IN_LINE * away.norm() * direction.norm():
            return None
        rise = math.inf if seen.loss == math.inf else seen.loss - self.centre.loss
        return Point(along / float(direction @ direction), rise, self._derivative_along(seen, direction))

    def _radii(self, seen: Observation, move: Tensor, lower: bool) -> Tensor:
        length = move.abs().max()
        if self._on_plateau(self.centre) and lower:
            return (_LONGER * length).clamp_max(_LONGEST if self._on_plateau(seen) else _FIRST_STEP * _LONGER)
        if self._on_plateau(self.centre) or self._on_plateau(seen) or seen.loss == math.inf:
            return _SHORTER * length
        before, now = self._gradient(self.centre), self._gradient(seen)
        planned = self._downhill(self.centre) * self.radii
        if not lower and planned @ move < 0:  # A look in the other direction says nothing of the radii.
            return self.radii
        radii = self.radii * (length / planned.abs().max()).nan_to_num(1.0).clamp_max(1)
        turned, zero_at = before * now < 0, (before / (before - now)).nan_to_num(1.0)
        if not lower:
            return torch.where(turned, move.abs() * zero_at.clamp(0.2, 0.6), 0.6 * radii)
        predicted, change = float((before + now) @ move) / 2, seen.loss - self.centre.loss
        most = _FAR if abs(predicted - change) < _PREDICTED * abs(change) else _LONGER
        fading = now.abs() < before.abs()
        onward = radii * torch.where(fading, (zero_at - 1).clamp(_SHORTER, most), _LONGER)
        if most != _FAR and now @ move > _FADED * (before @ move):
            onward = onward.minimum(radii)
        onward = onward.clamp_max(math.inf if most == _FAR else _LONGEST)
        return torch.where(turned, move.abs() * (1 - zero_at).clamp(0.2, 0.8), onward)
