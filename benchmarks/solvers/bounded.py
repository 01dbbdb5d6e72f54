"""Problems of the public suites SMD, BOLIB and BASBLib, within their boxes, from eight random starts each.

The formulas are those of Sinha, Malo and Deb (2014), Mitsos and Barton (2006) and the authors in the other names.
"""

import argparse
import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.optimize import minimize
from torch import Tensor, nn

from benchmarks.running import Row, fit_small, print_table
from lightning_bilevel import AdaptiveTPHSD, BilevelLightningModule, certify, multistart

Loss = Callable[[Tensor, Tensor], Tensor]
Box = list[tuple[float, float]]
FREE, UNIT, WIDE = (-math.inf, math.inf), (-1.0, 1.0), (-5.0, 10.0)


_SOLVER = partial(AdaptiveTPHSD, select_minimum=True)
"""These suites pose the optimistic problem, and their f reads no data."""


class Case(NamedTuple):
    """`single` says that g has one minimum at each x, and f one along those."""

    upper: Loss
    lower: Loss
    x_box: Box
    y_box: Box
    optimum: float
    single: bool = False


def squares(vector: Tensor) -> Tensor:
    return vector @ vector


def ripples(c: Tensor) -> Tensor:
    return squares(c) + (1 - (2 * math.pi * c).cos()).sum()


def rosenbrock(c: Tensor) -> Tensor:
    return squares(c[1:] - c[:-1].square()) + squares(1 - c[:-1])


def griewank(a: Tensor, width: float) -> Tensor:
    return squares(a) / width + 1 - (a * torch.arange(1.0, len(a) + 1).rsqrt()).cos().prod()


def ackley(a: Tensor) -> Tensor:
    return 20 * (1 - (-a.norm() / (5 * len(a) ** 0.5)).exp()) + math.e - (2 * math.pi * a).cos().mean().exp()


def smd(own: Loss, lower_own: Loss, gap: Loss, sign: int, boxes: Box, single: bool = False) -> Case:
    """Three entries of each level act by themselves, and two through the gap between the levels."""
    return Case(
        lambda x, y: own(x[:3], y[:3]) + squares(x[3:]) + sign * squares(gap(x[3:], y[3:])),
        lambda x, y: lower_own(x[:3], y[:3]) + squares(gap(x[3:], y[3:])),
        *([WIDE] * 3 + [box] * 2 for box in boxes),
        0.0,
        single,
    )


def scalar(upper: Loss, lower: Loss, optimum: float, x: Any = UNIT, y: Any = UNIT, single: bool = False) -> Case:
    return Case(lambda a, b: upper(a[0], b[0]), lambda a, b: lower(a[0], b[0]), [x], [y], optimum, single)


def both(a: Tensor, c: Tensor) -> Tensor:
    return squares(a) + squares(c)


def double_well(x: Tensor, y: Tensor) -> Tensor:
    return y**2 * (y**2 / 2 - x)


def tilted_wells(y: Tensor) -> Tensor:
    return (((16 * y + 2) * y - 8) * y - 1.5) * y + 0.5


_TANGENT, _LOGARITHM = [WIDE, (1e-5 - math.pi / 2, math.pi / 2 - 1e-5)], [(-5.0, 1.0), (1e-5, math.e)]
CASES = {
    "SMD1": smd(both, both, lambda b, d: b - d.tan(), 1, _TANGENT, single=True),
    "SMD2": smd(lambda a, c: squares(a) - squares(c), both, lambda b, d: b - d.log(), -1, _LOGARITHM, single=True),
    "SMD3": smd(both, lambda a, c: squares(a) + ripples(c), lambda b, d: b**2 - d.tan(), 1, _TANGENT),
    "SMD4": smd(
        lambda a, c: squares(a) - squares(c),
        lambda a, c: squares(a) + ripples(c),
        lambda b, d: b.abs() - d.log1p(),
        -1,
        [UNIT, (0.0, math.e)],
    ),
    "SMD5": smd(
        lambda a, c: squares(a) - rosenbrock(c),
        lambda a, c: squares(a) + rosenbrock(c),
        lambda b, d: b.abs() - d**2,
        -1,
        [WIDE, WIDE],
    ),
    "SMD6": smd(
        lambda a, c: squares(a) + squares(c[1:]) - c[0] ** 2,
        lambda a, c: squares(a) + c[0] ** 2 + (c[1] - c[2]) ** 2,
        torch.sub,
        -1,
        [WIDE, WIDE],
        single=True,
    ),
    "SMD7": smd(
        lambda a, c: griewank(a, 400) - squares(c),
        lambda a, c: (a**3).sum() + squares(c),
        lambda b, d: b - d.log(),
        -1,
        _LOGARITHM,
    ),
    "SMD8": smd(
        lambda a, c: ackley(a) - rosenbrock(c),
        lambda a, c: a.abs().sum() + rosenbrock(c),
        lambda b, d: b - d**3,
        -1,
        [WIDE, WIDE],
    ),
    "Sinha-Malo-Deb TP9": Case(
        lambda x, y: both(x - 1, y),
        lambda x, y: (squares(x) * griewank(y, 4000)).exp(),
        [FREE] * 10,
        [(-math.pi, math.pi)] * 10,
        0.0,
    ),
    "Macal-Hurter": scalar(
        lambda x, y: (x - 1) ** 2 + (y - 1) ** 2,
        lambda x, y: y * (y / 2 + 500 - 50 * x),
        451**2 / 2501,
        FREE,
        FREE,
        True,
    ),
    "Lampariello-Sagratella 3.2": scalar(
        lambda x, y: x * x + y * y, lambda x, y: (1 - x - y) ** 2, 0.5, FREE, FREE, True
    ),
    "Henrion-Surowiec": scalar(lambda x, y: x * x + y, lambda x, y: y * (y / 2 - x), -0.25, FREE, FREE, True),
    "Mirrlees": scalar(
        lambda x, y: (x - 2) ** 2 + (y - 1) ** 2,
        lambda x, y: -x * (-(y + 1).square()).exp() - (-(y - 1).square()).exp(),
        1.0018059,
        FREE,
        (-2.0, 2.0),
    ),
    "Lucchetti": scalar(lambda x, y: x * y + (1 - x) / 2, lambda x, y: y * (x - 1), 0.0, (0.0, 1.0), (0.0, 1.0)),
    "Mitsos-Barton 3.9": scalar(lambda x, y: x + 0 * y, lambda x, y: y**3, -10.0, (-10.0, 10.0), single=True),
    "Mitsos-Barton 3.10": scalar(lambda x, y: y, lambda x, y: x * tilted_wells(y), 0.5, (0.1, 1.0)),
    "Mitsos-Barton 3.11": scalar(lambda x, y: y, lambda x, y: x * tilted_wells(y), -0.8, y=(-0.8, 1.0)),
    "Mitsos-Barton 3.12": scalar(lambda x, y: 10 * y**2 + x * (y - 1), double_well, 0.0),
    "Mitsos-Barton 3.14": scalar(lambda x, y: (x - 0.25) ** 2 + y**2, lambda x, y: y * (y**2 / 3 - x), 0.25),
    "Mitsos-Barton 3.15": scalar(torch.add, lambda x, y: y**2 * (x / 2 - y / 3), 0.0),
    "Mitsos-Barton 3.16": scalar(lambda x, y: 2 * x + y, lambda x, y: -(y**2) * (x / 2 + y**2 / 4), -2.0),
    "Mitsos-Barton 3.17": scalar(
        lambda x, y: (x + 0.5) ** 2 + y**2 / 2, lambda x, y: y**2 * (x / 2 + y**2 / 4), 0.1875
    ),
    "Mitsos-Barton 3.19": scalar(lambda x, y: y * (x - 1 + y / 2), double_well, -0.2580756),
    "Mitsos-Barton 3.21": scalar(
        lambda x, y: (x + 0.6) ** 2 + y**2,
        lambda x, y: y * (y**3 + (1 - x) * y**2 / 7.5 - 0.02 * (x**2 - 8 * x + 20) * y + 0.004 * x * (x - 4) * (x - 5)),
        0.2095050,
    ),
}


class Boxed(BilevelLightningModule):
    """It starts anywhere in its box, or within 1 of zero where that is open, and counts evaluations outside."""

    def __init__(self, case: Case, seed: int, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.case, self.outside, generator = case, 0, torch.Generator().manual_seed(seed)
        self.boxes = [torch.tensor(box, dtype=torch.float64).T for box in (case.x_box, case.y_box)]
        ends = [box.nan_to_num(posinf=1.0, neginf=-1.0) for box in self.boxes]
        starts = (low.lerp(high, torch.rand(len(low), generator=generator).double()) for low, high in ends)
        self.x, self.y = map(nn.Parameter, starts)

    def upper_parameters(self) -> list[Tensor]:
        return [self.x]

    def parameter_bounds(self) -> list[tuple[Tensor, Tensor, Tensor]]:
        return [(self.x, *self.boxes[0]), (self.y, *self.boxes[1])]

    def upper_loss(self, batch: None) -> Tensor:
        return self._watched(self.case.upper)

    def lower_loss(self, batch: None) -> Tensor:
        return self._watched(self.case.lower)

    def _watched(self, loss: Loss) -> Tensor:
        self.outside += any(((point < low) | (point > high)).any() for point, low, high in self.parameter_bounds())
        return loss(self.x, self.y)


def follower(case: Case, x: Tensor, start: Tensor) -> Tensor:
    """SciPy's minimum of g near `start`."""

    def with_gradient(point: Any) -> tuple[float, Any]:
        value = case.lower(x, y := torch.tensor(point, requires_grad=True))
        return value.item(), torch.autograd.grad(value, y)[0].numpy()

    near = [(max(low, y - 0.1), min(high, y + 0.1)) for (low, high), y in zip(case.y_box, start.tolist(), strict=True)]
    return torch.tensor(minimize(with_gradient, start, jac=True, bounds=near, options={"ftol": 0, "gtol": 1e-12}).x)


def is_local_solution(module: Boxed) -> bool:
    """Without the library: no nearby y has a lower g, and no nearby x has a lower f on the same branch of minima."""
    case, x, y, random = module.case, module.x.detach(), module.y.detach(), np.random.default_rng(0)
    f, g = case.upper(x, y), case.lower(x, y)
    for _ in range(8):
        start = (y + 1e-3 * torch.tensor(random.normal(size=len(y)))).clamp(*module.boxes[1])
        near = (x + 3e-3 * torch.tensor(random.normal(size=len(x)))).clamp(*module.boxes[0])
        answer = follower(case, near, start)
        lower_f = (answer - y).abs().max() < 0.09 and case.upper(near, answer) < f - 1e-4 * max(abs(f), 0.1)
        if lower_f or case.lower(x, follower(case, x, start)) < g - 1e-8 * max(abs(g), 1):
            return False
    return True


def is_optimal(module: Boxed) -> bool:
    optimum = module.case.optimum
    return abs(module.upper_loss(None).item() - optimum) < 1e-5 * max(abs(optimum), 1)


def measure(name: str, starts: int) -> Row:
    case, reached, solved, false, outside = CASES[name], 0, 0, 0, 0
    for seed in range(starts):
        module = fit_small(Boxed(case, seed, solver=_SOLVER()), 1000)
        found = certify(module)
        reached += found.feasible and is_optimal(module)
        solved, false = solved + found.solved, false + (found.solved and not is_local_solution(module))
        outside += module.outside
    measured = f"{reached} at the optimum; {solved} Solved, {false} falsely; {outside} passes outside"
    met = not (outside or false) and (reached == starts or not case.single)
    return Row(name, measured, f"{starts} at the optimum" * case.single, met, "1 at the optimum")


def restarted(names: list[str], seed: int) -> Iterator[Row]:
    missed, outranked = [], []
    for name in names:
        found = multistart(Boxed(CASES[name], seed, solver=_SOLVER()), seed=seed)
        false = sum(not is_local_solution(end.module) for end in found.solutions)
        optimal = [is_optimal(end.module) for end in found.solutions]
        missed += [name] * (not any(optimal))
        outranked += [name] * (any(optimal) and not optimal[0])
        best = f"{found.solutions[0].upper_loss:.6g}" if found.solutions else "none"
        measured = f"best {best}, optimum {CASES[name].optimum:.6g}; {len(found.solutions)} solutions, {false} falsely"
        yield Row(name, measured, "none falsely", not false)
    yield Row(
        "Problems on which no solution has the optimal f", ", ".join(missed) or "none", "2", len(missed) <= 2, "0"
    )
    yield Row("Problems on which one has, but is not `best`", ", ".join(outranked) or "none")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", default=[""], help="parts of names")
    parser.add_argument("--starts", type=int, default=8)
    parser.add_argument("--multistart", type=int, metavar="SEED", help="run `multistart` on each problem instead")
    arguments = parser.parse_args()
    chosen = [name for name in CASES if any(part in name for part in arguments.only)]
    if arguments.multistart is None:
        print_table(measure(name, arguments.starts) for name in chosen)
    else:
        print_table(restarted(chosen, arguments.multistart))
