"""The coordinates of the search, in which a step of 1 makes an entry's effect 2.5 times as large, or as small."""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, field

import torch
from torch import Tensor

from lightning_bilevel.derivatives import NonFinite, Oracle, Pair, Problem
from lightning_bilevel.solvers.adaptive.units import Unit, effect_along, measure_unit
from lightning_bilevel.tuning.evaluator import FEW, TrialEvaluator

_UNIT = math.log(2.5)
_NEARER, _SAME_POWER = 8.0, 0.1
"""An entry acts as a power if dividing it by this factor, twice over, shows the same exponent to within this."""
_FAR = 20.0
"""The distance in units between an entry that moves by factors and zero, or its other sign."""


def _nothing() -> Tensor:
    return torch.empty(0)


@dataclass
class Scales:
    """A logarithm or a logit moves by sums. A coefficient or its root moves by factors, and so keeps its sign."""

    sizes: Tensor = field(default_factory=_nothing)
    """Of a unit: in the entry itself, or in its logarithm."""
    by_factors: Tensor = field(default_factory=_nothing)
    growth: Tensor = field(default_factory=_nothing)
    """The sign of the side on which the effect grows, or 0 for neither."""
    effects: Tensor = field(default_factory=_nothing)
    """How far one unit changed v where it was measured, as a share of ‖v‖ at y's start."""
    provisional: bool = True
    """An entry that is zero may turn out to be a coefficient, once it has moved."""

    def move(self, x: Tensor, step: Tensor) -> Tensor:
        step = step.to(x.dtype) * self.sizes
        return torch.where(self.by_factors, x * (x.sign() * step).exp(), x + step)

    def between(self, start: Tensor, end: Tensor) -> Tensor:
        """The step that leads from one x to another."""
        factors = start.sign() * (end / start).log().nan_to_num(-math.inf)
        return torch.where(self.by_factors, (factors / self.sizes).clamp(-_FAR, _FAR), (end - start) / self.sizes)

    def slope(self, x: Tensor, gradient: Tensor) -> Tensor:
        """The change of f for a step of 1."""
        return gradient * self.sizes * torch.where(self.by_factors, x.abs(), 1.0)


def measure_scales(evaluator: TrialEvaluator, y: Tensor, peak_slope: float) -> Scales:
    """At the module's x, and a y that x acts on. A few entries are measured one by one, and many by parameter."""
    x = evaluator.problem.x.read()
    columns, provisional = x.new_zeros(4, len(x)), False
    for group in _groups(evaluator.problem):
        for oracle_on in (
            evaluator.oracle,
            evaluator.on_sample,
        ):
            with oracle_on() as oracle:
                unit, by_factors = _measure(oracle, Pair(x, y), group, peak_slope)
            if unit.strength:
                break
        if len(x) <= FEW and not (unit.growth or x[group].any()):
            with oracle_on() as oracle:
                provisional |= _is_featureless(oracle, Pair(x, y), group.to(x.dtype), unit)
        effect = unit.strength * unit.size / (peak_slope or math.inf)
        columns[:, group] = x.new_tensor([unit.size, by_factors, unit.growth, effect])[:, None]
    sizes, by_factors, growth, effects = (column.clone() for column in columns.cpu())
    return Scales(sizes, by_factors > 0, growth, effects, provisional)


def _measure(oracle: Oracle, at: Pair, group: Tensor, peak_slope: float) -> tuple[Unit, bool]:
    direction, entries = group.to(at.x.dtype), at.x[group]
    unit = measure_unit(oracle, at, direction, peak_slope)
    size, one_sign = entries.square().mean().sqrt().item(), bool((entries > 0).all() or (entries < 0).all())
    power = _power(oracle, at, group, unit.strength) if one_sign and unit.strength else None
    # Near zero anything looks linear, and a linear effect may be a mere shift of y.
    if power and (abs(power - 1) > _SAME_POWER or (unit.growth and unit.size < 2 * size)):
        growth = 1 if power * entries[0].item() > 0 else -1
        return Unit(_UNIT / abs(power), growth, unit.strength * size), True
    if len(entries) > 1:  # Moving them all alike may do nothing, as under a softmax.
        mixed = measure_unit(oracle, at, direction * oracle.normal(direction, "scales").sign(), peak_slope)
        alike = unit.strength > mixed.strength / 2
        return Unit(mixed.size, unit.growth * alike, mixed.strength), False
    return unit, False


def _power(oracle: Oracle, at: Pair, group: Tensor, strength: float) -> float | None:
    """p, if the entries act on v as their p-th power."""
    points = (Pair(torch.where(group, at.x / _NEARER**times, at.x), at.y) for times in (1, 2))
    try:
        near, nearer = oracle.read(*(effect_along(oracle, point, group.to(at.x.dtype)).norm() for point in points))
    except NonFinite:
        return None
    if not (near and nearer):
        return None
    power, again = (1 + math.log(ratio, _NEARER) for ratio in (strength / near, near / nearer))
    return power if abs(power - again) < _SAME_POWER < abs(power) else None


def _is_featureless(oracle: Oracle, at: Pair, direction: Tensor, unit: Unit) -> bool:
    """Whether the effect is zero or linear, so that its unit is a guess."""
    try:
        further = effect_along(oracle, Pair(at.x + unit.size * direction, at.y), direction)
        return not unit.strength or math.isclose(
            oracle.read(further.norm())[0], unit.strength, rel_tol=_SAME_POWER / 10
        )
    except NonFinite:
        return True


def _groups(problem: Problem) -> Iterator[Tensor]:
    """Masks over x. The members of a ParameterList count as one parameter."""
    device = problem.x.device
    if problem.x.size <= FEW:
        yield from torch.eye(problem.x.size, dtype=torch.bool, device=device)
        return
    names = {id(parameter): re.sub(r"\.\d+$", "", name) for name, parameter in problem.module.named_parameters()}
    owners = [names[id(parameter)] for parameter in problem.x.parameters]
    sizes = torch.tensor([parameter.numel() for parameter in problem.x.parameters])
    for name in dict.fromkeys(owners):
        mask = torch.tensor([owner == name for owner in owners]).repeat_interleave(sizes)
        if mask.any():
            yield mask.to(device)
