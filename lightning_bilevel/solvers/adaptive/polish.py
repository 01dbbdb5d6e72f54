"""A stay in TMG on a problem without noise: how it begins, and when it must end."""

import math
from dataclasses import dataclass, field

import torch
from torch import Tensor
from torch.linalg import vector_norm

from lightning_bilevel.derivatives import Oracle, Pair
from lightning_bilevel.derivatives.spectrum import lanczos, least_direction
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

    def begin(self, oracle: Oracle, multiplier: Tensor, descent: Descent, tolerance: float, unit: float) -> None:
        d = oracle.upper()
        lower = oracle.lower(products=True, precise=True)
        w = oracle.normal(oracle.y, "jacobian")
        for _ in range(3):
            image = oracle.product(lower, (w / vector_norm(w)).nan_to_num())
            w = oracle.transposed_product(lower, Pair(*((part / image.norm()).nan_to_num() for part in image)))
        pull = oracle.product(lower, multiplier)
        self.jacobian, gradient, residual, slope, size = oracle.read(
            image.norm(),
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
            self._check_curvature(oracle, oracle.origin, descent)
        there = lagrangian.step(oracle, here)
        self.count += 1
        self.expected, self.marks = there.point.joined(), there.marks
        if self.count >= self.next_check or lagrangian.resting or oracle.clock + 1 == oracle.horizon:
            self._check_curvature(oracle, there.point, descent)
            self.next_check = self.count + min(max(self.count, 4), 50)
        if lagrangian.resting or self.count % 200 == 0:
            if there.feasibility > tolerance and (
                lagrangian.resting or there.feasibility > 0.9 * self.checked_feasibility
            ):
                raise Leave("stalled", there.point)
            self.checked_feasibility = there.feasibility
        return there.point

    def _check_curvature(self, oracle: Oracle, point: Pair, descent: Descent) -> None:
        lower = oracle.lower(point, products=True, precise=True)

        def hessian(w: Tensor) -> Tensor:
            return oracle.product(lower, w).y

        start = oracle.normal(oracle.y, "curvature")
        spectrum = lanczos(hessian, start, 20, 1e-3)
        slope, size = oracle.read(lower.feasibility, vector_norm(point.y))
        noise = 1e-4 * max(spectrum.norm, self.jacobian)
        if not spectrum.least < -noise:
            self.safe = point.joined()
            return
        # Just off a curved valley of minima, H is indefinite in proportion to the distance.
        if spectrum.least >= -noise - spectrum.norm * min(0.5, 3 * slope / (descent.peak_slope or 1.0)):
            return
        assert self.safe is not None
        if self.count:
            raise Leave("negative_curvature", point.like(self.safe))
        # FRG led here, so it may sit exactly on the saddle. Push y off, to the side that f prefers.
        push = least_direction(hessian, start, spectrum)
        side = -1.0 if oracle.read(oracle.upper(point).y @ push)[0] > 0 else 1.0
        raise Leave("negative_curvature", Pair(point.x, point.y + side * 0.01 * (size or 1.0) * push))
