"""A stay in TMG on a problem without noise: how it begins, and when it must end."""

import math
from dataclasses import dataclass, field

import torch
from torch import Tensor
from torch.linalg import vector_norm

from lightning_bilevel.derivatives import LowerGradient, NonFinite, Oracle, Pair
from lightning_bilevel.numerics.lanczos import Operator, lanczos, least_direction
from lightning_bilevel.solvers.adaptive.descent import Descent, differs
from lightning_bilevel.solvers.adaptive.lagrangian import Lagrangian


class Leave(Exception):
    """TMG cannot go on. FRG takes over from `point`."""

    def __init__(self, reason: str, point: Pair) -> None:
        self.reason = reason
        self.point = point


@dataclass
class Polish:
    """Runs a `Lagrangian`, and watches for a y that is no minimum of g or a v that will not fall."""

    lagrangian: Lagrangian = field(default_factory=Lagrangian)
    count: int = 0
    jacobian: float = 0.0
    """A lower bound on ‖J‖."""
    safe: Tensor | None = None
    """The last point where H was seen to have no negative curvature."""
    expected: Tensor | None = None
    """The point that the last step returned, and in `marks` the losses there."""
    marks: list[float] = field(default_factory=list)
    feasibility: float = math.inf
    next_check: int = 0
    checked_feasibility: float = math.inf

    def begin(self, oracle: Oracle, multiplier: Tensor, descent: Descent, unit: float) -> None:
        d = oracle.upper()
        lower = oracle.lower(products=True, precise=True)
        norm = _jacobian_norm(oracle, lower)
        pull = oracle.product(lower, multiplier)
        self.jacobian, gradient, residual, slope, size = oracle.read(
            norm,
            Pair(d.x, d.y).norm(),
            Pair(d.x + pull.x, d.y + pull.y).norm(),
            vector_norm(lower.y),
            oracle.origin.norm(),
        )
        jacobian = self.jacobian or 1.0
        # The length over which the problem changes: as far as y had to travel, within reason.
        widest = max(size, unit * len(oracle.x) ** 0.5)
        length = min(max(descent.peak_slope / jacobian, 0.01 * widest), widest)
        penalty = 10 * (gradient or 1.0) / (length * jacobian * jacobian)
        self.lagrangian = Lagrangian(
            multiplier=multiplier if residual < gradient else torch.zeros_like(multiplier),
            penalty=penalty,
            min_penalty=penalty,
            max_penalty=penalty * torch.finfo(multiplier.dtype).eps ** -0.75,
            funnel=max(2 * slope, 0.1 * length * jacobian),
            stride=0.01 * length,
        )
        self.safe = oracle.origin.joined()

    def step(self, oracle: Oracle, descent: Descent, tolerance: float) -> Pair:
        """The next point.

        Raises:
            Leave: At negative curvature, or if the feasibility stays above the tolerance.
        """
        lagrangian = self.lagrangian
        here = None if lagrangian.resting else lagrangian.evaluate(oracle, oracle.origin)
        if self.expected is not None:
            marks = here.marks if here else oracle.read(oracle.upper().value, oracle.lower().value)
            if oracle.read((self.expected != oracle.origin.joined()).any().to(oracle.y.dtype))[0]:
                lagrangian.idle_rounds = 0  # Something else, such as a projection, moved the parameters.
            elif differs(self.marks, marks, oracle.y) and max(map(abs, self.marks)) > 0:
                descent.noisy = True
                raise Leave("stalled", oracle.origin)
        if here is None:
            return oracle.origin
        if self.count == 0:
            self._check(oracle, oracle.origin)
        there = lagrangian.step(oracle, here)
        self.count += 1
        self.expected, self.marks = there.point.joined(), there.marks
        if self.count >= self.next_check or lagrangian.resting or oracle.clock + 1 == oracle.horizon:
            self._check(oracle, there.point)
            self.next_check = self.count + min(max(self.count, 4), 50)
        if lagrangian.resting or self.count % 200 == 0:
            if there.feasibility > tolerance and (
                lagrangian.resting or there.feasibility > 0.9 * self.checked_feasibility
            ):
                raise Leave("stalled", there.point)
            self.checked_feasibility = there.feasibility
        return there.point

    def _check(self, oracle: Oracle, point: Pair) -> None:
        """Refresh ‖J‖, and leave if g curves downwards."""
        lower = oracle.lower(point, products=True, precise=True)
        jacobian, feasibility, size = oracle.read(_jacobian_norm(oracle, lower), lower.feasibility, point.norm())
        self.lagrangian.rounding = 8 * torch.finfo(point.y.dtype).eps * jacobian * size
        if 0 < jacobian < self.jacobian / 3:
            self.lagrangian.rescale(min(self.jacobian / jacobian, 1e3), feasibility)
            self.jacobian = jacobian
        start = oracle.normal(oracle.y, "curvature")
        spectrum = lanczos(_hessian(oracle, lower), start, 20, 1e-3)
        if not spectrum.least < -1e-4 * max(spectrum.norm, jacobian):
            self.safe = point.joined()
            return
        # Just off a curved valley of minima, H is indefinite in proportion to the distance.
        nearer = _restored(oracle, lower)
        if nearer is not None and lanczos(_hessian(oracle, nearer), start, 20, 1e-3).least > 0.3 * spectrum.least:
            self.safe = nearer.point.joined()
            return
        assert self.safe is not None
        if self.count:
            raise Leave("negative_curvature", point.like(self.safe))
        # FRG led here, so it may sit exactly on the saddle. Push y off, to the side that f prefers.
        push = least_direction(_hessian(oracle, lower), start, spectrum)
        along, size = oracle.read(oracle.upper(point).y @ push, vector_norm(point.y))
        raise Leave("negative_curvature", Pair(point.x, point.y - math.copysign(0.01, along) * (size or 1.0) * push))


def _hessian(oracle: Oracle, lower: LowerGradient) -> Operator:
    return lambda w: oracle.product(lower, w).y


def _jacobian_norm(oracle: Oracle, lower: LowerGradient) -> Tensor:
    w = oracle.normal(oracle.y, "jacobian")
    image = oracle.product(lower, w / vector_norm(w))
    for _ in range(2):
        w = oracle.transposed_product(lower, Pair(*((part / image.norm()).nan_to_num() for part in image)))
        image = oracle.product(lower, (w / vector_norm(w)).nan_to_num())
    return image.norm()


def _restored(oracle: Oracle, lower: LowerGradient) -> LowerGradient | None:
    """The point after a few exact steps down v, or None if g does not curve upwards along it."""
    nearer = None
    try:
        for _ in range(4):
            v = lower.y
            square, bend = oracle.read(v @ v, v @ oracle.product(lower, v).y)
            if not bend > 0:
                break
            before = lower
            lower = oracle.lower(Pair(lower.point.x, lower.point.y - square / bend * v), products=True, precise=True)
            if not oracle.read(before.feasibility - lower.feasibility)[0] > 0:
                break
            nearer = lower
    except NonFinite:
        pass
    return nearer
