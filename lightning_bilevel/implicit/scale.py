"""The scale of x: coordinates in which a step of 1 makes an entry's effect on v 2.5 times as large, or as small.

The effect of an entry is ∂v/∂xᵢ. A unit is then 0.9 for a logarithm, 2 for a logit at zero, and a factor of 2.5 for a
plain coefficient, so one step size suits them all. One Hessian-vector product gives ⟨∂v/∂xᵢ, w⟩ for every i, so the
cost does not grow with the entries.
"""

import math
from dataclasses import dataclass, field

import torch
from torch import Tensor

from lightning_bilevel.derivatives import OUTSIDE_DOMAIN, Oracle, Pair
from lightning_bilevel.implicit.newton import linearise
from lightning_bilevel.numerics.power import unit

FEW = 50
"""An x of up to this many entries is a set of hyperparameters, each with a scale of its own."""
WEAK = 0.05
"""x is too weak to matter while a unit changes v by under this fraction of its first norm, and g of its size."""

_UNIT = math.log(2.5)
_ROUNDS, _STRETCH, _SETTLED = 6, 5.0, 1.7
"""The secant search for a unit: its rounds, the most that one changes the distance, and the least that is worth one."""
_LINEAR_UNIT = 0.6
"""Where the effect never changes, a unit is this fraction of the entry."""
_GROWS = 1.25
"""The effect grows on a side where it becomes this many times as large within a unit."""
_COUPLED = 1e-3
"""A relative change of an effect that rounding does not explain."""
_TOLERANCE = 0.05
"""The relative difference within which two exponents, or two effects, are the same."""


def _nothing() -> Tensor:
    return torch.empty(0)


@dataclass
class Scale:
    """A logarithm or a logit moves by sums. A coefficient or its root moves by factors, and so keeps its sign.

    Each tensor has one entry for each of x's, or a single one for them all.
    """

    sizes: Tensor = field(default_factory=_nothing)
    """The length of a unit: in the entry itself, or in its logarithm."""
    by_factors: Tensor = field(default_factory=_nothing)
    growth: Tensor = field(default_factory=_nothing)
    """The sign of the side on which the effect grows, or 0 for neither."""
    effects: Tensor = field(default_factory=_nothing)
    """About how far one unit changed v where it was measured, over ‖v‖ at y's start, or the like for g."""
    provisional: bool = True
    """Whether to measure again: an entry that is zero may turn out to be a coefficient once it has moved."""

    @property
    def units_to_matter(self) -> float:
        """How much stronger a penalty, or the like, would have to be in order to matter. Zero if it does."""
        if self.provisional or not self.growth.all():
            return 0.0
        return float((WEAK / self.effects.sum()).log().clamp_min(0)) / _UNIT

    @property
    def is_weak(self) -> bool:
        return self.units_to_matter > 0

    def on_host(self, entries: int) -> "Scale":
        """With one entry for each of x's."""
        columns = (self.sizes, self.by_factors, self.growth, self.effects)
        sizes, by_factors, growth, effects = (column.cpu().expand(entries).clone() for column in columns)
        return Scale(sizes, by_factors, growth, effects, self.provisional)

    def move(self, x: Tensor, step: Tensor) -> Tensor:
        step = step.to(x.dtype) * self.sizes
        return (
            torch.where(self.by_factors, x * (x.sign() * step).exp(), x + step) if self.by_factors.any() else x + step
        )

    def between(self, start: Tensor, end: Tensor) -> Tensor:
        """The step that leads from one x to another. By factors, zero and the other sign are 20 units away."""
        step = (end - start) / self.sizes
        if not self.by_factors.any():
            return step
        factors = start.sign() * (end / start).log().nan_to_num(-math.inf)
        return torch.where(self.by_factors, (factors / self.sizes).clamp(-20, 20), step)

    def gradient(self, x: Tensor, hypergradient: Tensor) -> Tensor:
        """The hypergradient in these coordinates."""
        gradient = hypergradient * self.sizes
        return torch.where(self.by_factors, gradient * x.abs(), gradient) if self.by_factors.any() else gradient


def measure_scale(oracle: Oracle, at: Pair, first_norm: float, loss_size: float = math.inf) -> Scale:
    """The scale at x, given a y that x acts on and ‖v‖ at y's start. It takes 2 to 21 Hessian-vector products.

    A few entries get one each, and many get one for each parameter tensor. Those that change each other's effect, as
    under a softmax, share one. Where the module states that x holds logarithms, only the effects are left to measure.
    On unscaled inputs ‖v‖ is so large that it hides a penalty which makes up most of g. `loss_size`, g's, shows that.
    """
    effect = _Effect(oracle, at)

    def effects_of(strength: Tensor) -> Tensor:
        return (strength / (first_norm or math.inf)).maximum(effect.total(effect.slope).abs() / loss_size)

    if oracle.problem.is_logarithmic:
        effects = effects_of(effect.strength)[effect.groups if len(effect.count) > 1 else slice(None)] * _UNIT
        ones = torch.ones_like(effects)
        return Scale(_UNIT * ones, ones < 0, ones, effects, provisional=False)
    effect.pool_coupled_groups()
    size, power, strength, sign = effect.size, effect.power(), effect.strength, effect.total(at.x).sign()
    by_factors = (power - 1).abs() > _TOLERANCE
    distance, linear = effect.search(skipped=by_factors)
    growth = effect.growth(distance * ~(linear | by_factors))
    if (coefficient := linear & ~power.isnan() & (sign > 0)).any():  # Otherwise a linear effect merely shifts y.
        by_factors |= coefficient & effect.depends_on_y()
    reach = (first_norm / strength).nan_to_num(0.0, 0.0)
    sizes = torch.where(linear, _LINEAR_UNIT * size.maximum(reach), distance)
    sizes = torch.where(by_factors, _UNIT / power.abs(), sizes.where(sizes > 0, _LINEAR_UNIT))
    growth = torch.where(by_factors, power.sign() * sign, growth) * effect.acts_as_one()
    effects = effects_of(strength) * sizes * size.where(by_factors, 1.0)
    entries = slice(None) if len(size) == 1 else effect.groups
    provisional = bool((linear & (size == 0) & (effect.count == 1)).any())
    return Scale(sizes[entries], by_factors[entries], growth[entries], effects[entries], provisional)


class _Effect:
    """⟨∂v/∂xᵢ, w⟩ as a function of x, for one fixed w. Each method answers for all groups of entries at once."""

    def __init__(self, oracle: Oracle, at: Pair) -> None:
        self.oracle, self.at = oracle, at
        counts = [parameter.numel() for parameter in oracle.problem.x.parameters if parameter.numel()]
        self._regroup(torch.repeat_interleave(torch.tensor([1] * len(at.x) if len(at.x) <= FEW else counts)))
        noise = oracle.normal(at.x, "scale")
        self.signs = (noise > noise.median()).to(at.x.dtype) * 2 - 1  # Moving all alike does nothing under a softmax.
        lower = oracle.lower(at, wrt_x=True, products=True, precise=True)
        # Unlike a random w, the sum of the effects is seldom orthogonal to one of them.
        self.probe = oracle.transposed_product(lower, Pair(self.signs, torch.zeros_like(at.y)))
        self.probe, self.length = unit(self.probe), self.probe.norm()
        self.here, self.slope = oracle.mixed_product(lower, self.probe), lower.x
        oracle.read()

    @property
    def strength(self) -> Tensor:
        """The norm of each group's effect, exact where the groups' effects are orthogonal."""
        strength: Tensor = self.total(self.signs * self.here).abs().sqrt() * self.length.sqrt()
        return strength

    def total(self, values: Tensor) -> Tensor:
        return torch.zeros_like(self.count).index_add_(0, self.groups, values)

    def norm(self, values: Tensor) -> Tensor:
        largest = values.abs().max().clamp_min(torch.finfo(values.dtype).tiny)  # The squares must not underflow.
        return self.total((values / largest).square()).sqrt() * largest

    def pool_coupled_groups(self) -> None:
        """Move every other group, then the rest. Those whose effect changes while they stand still become one group."""
        if len(self.count) == 1:
            return
        odd = torch.arange(len(self.count), device=self.groups.device) % 2 == 1
        first, second = (self._change(self._moved(self.first_distance * moved)) for moved in (odd, ~odd))
        coupled = second.where(odd, first) > _COUPLED
        self._regroup(self.groups.where(~coupled[self.groups], -1).unique(return_inverse=True)[1])

    def power(self) -> Tensor:
        """p for a group of one sign that acts on v as xᵖ, and NaN for the others."""
        x = self.at.x
        signed = self.total(x.sign()).abs() == self.count
        if not signed.any():
            return torch.full_like(self.count, math.nan)
        near, nearer = (self.norm(self._at(torch.where(signed[self.groups], x / by, x))) for by in (4, 16))
        first, second = (self.norm(self.here) / near).log2() / 2, (near / nearer).log2() / 2
        same = (first - second).abs() <= _TOLERANCE * first.abs().clamp_min(_TOLERANCE)
        return (1 + first).where(signed & same & ((1 + first).abs() > _TOLERANCE), math.nan)

    def search(self, skipped: Tensor) -> tuple[Tensor, Tensor]:
        """The distance over which each effect changes by a unit, and whether it never changes.

        At a kink or a wall no distance is short enough, and the answer is the first one tried.
        """
        distance, absent = self.first_distance, self.norm(self.here) == 0
        searching = linear = ~(skipped | absent)
        for _ in range(_ROUNDS):
            if not searching.any():
                break
            ahead, behind = (self._change(self._moved(side * distance * searching)) for side in (1, -1))
            change = ahead.maximum(behind).log1p().nan_to_num(math.inf)
            stretch = (_UNIT / change).where(searching, 1.0)
            settled = stretch.log().abs() < math.log(_SETTLED)
            # The root keeps the search from swinging where the change goes as the square of the distance.
            distance = distance * stretch.where(settled, stretch**0.6).clamp(1 / _STRETCH, _STRETCH)
            searching, linear = searching & ~settled, linear & (change < _TOLERANCE)
        return distance.where(~searching, self.first_distance), absent | linear

    def growth(self, distance: Tensor) -> Tensor:
        """The sign of the side on which each effect grows when all of its entries move alike, or 0 for neither."""
        if not distance.any():
            return distance
        ahead, behind = (self.norm(self._at(self.at.x + side * distance[self.groups])) for side in (1, -1))
        return (ahead - behind).sign().where(ahead.maximum(behind) > _GROWS * self.norm(self.here), 0.0)

    def acts_as_one(self) -> Tensor:
        """Whether all of a group's entries raise g, or all lower it, as penalties do and an image's pixels do not."""
        return (self.total((self.slope > 0).to(self.count)) * self.total((self.slope < 0).to(self.count))) == 0

    def depends_on_y(self) -> Tensor:
        return self._change(self._at(self.at.x, self.at.y / 2)) > _TOLERANCE

    def _regroup(self, groups: Tensor) -> None:
        self.groups = groups.to(self.at.x.device)
        self.count = torch.bincount(self.groups).to(self.at.x.dtype)
        self.size = self.norm(self.at.x) / self.count.sqrt()
        """The root mean square of each group's entries."""
        self.first_distance = _LINEAR_UNIT * self.size.clamp_max(1).where(self.size > 0, 1.0)

    def _at(self, x: Tensor, y: Tensor | None = None) -> Tensor:
        """NaN outside the domain of g."""
        try:
            point = Pair(self.oracle.geometry.region.clamp("upper", x), self.at.y if y is None else y)
            there = self.oracle.mixed_product(linearise(self.oracle, point), self.probe)
            self.oracle.read()
        except OUTSIDE_DOMAIN:
            return torch.full_like(x, math.nan)
        return there

    def _moved(self, distance: Tensor) -> Tensor:
        return self._at(self.at.x + distance[self.groups] * self.signs)

    def _change(self, there: Tensor) -> Tensor:
        """The ratio of the larger effect to the smaller, less 1."""
        return self.norm(there - self.here) / self.norm(there).minimum(self.norm(self.here))
