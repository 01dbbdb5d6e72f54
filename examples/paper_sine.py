"""The paper's sine experiment: TPHSD at three momenta against BOME, MEHA and the default solver.

Each method has 24 forms, for what the paper leaves open. Every form takes its two step sizes from the paper's whole
grid, by its rule of the lowest f in 100 steps, or by the final result. A method's best form is the one with the lowest
final f among those that solve the lower problem. The default solver has no forms and no search. Every figure is a
median over eight starts.
"""

import argparse
import copy
import csv
import logging
from collections import deque
from itertools import compress, islice, product
from pathlib import Path
from typing import Any, NamedTuple

import lightning as L
import torch
from matplotlib.figure import Figure
from sine_rules import RULES, Points, figures, upper_loss
from torch import Tensor

from lightning_bilevel import BOME, MEHA, TPHSD, AdaptiveTPHSD, ReportCallback, SineProblem, Solver
from lightning_bilevel.comparison.search import GRIDS

MOMENTA = (0, 0.9, 0.99)
OPEN = list(product([(0.6, 0.35), (0.3, 0.16), (0.1, 0.06), (0.02, 0.015)], (0.1, 1.0, 10.0), (False, True)))
SHARED = list(product((0.01, 0.05, 0.09), (0, 0.9), (0, 0.1)))
METHODS: dict[str, list[Solver[Any]]] = {
    **{
        f"TPHSD, α = {alpha}": [TPHSD(1, 1, a, b, alpha, tolerance, prose) for (a, b), tolerance, prose in OPEN]
        for alpha in MOMENTA
    },
    "BOME": [BOME(inner_step=s, momentum=m, step_decay=d, barrier=b) for s, m, d in SHARED for b in (0.1, 0.5)],
    "MEHA": [MEHA(inner_step=s, momentum=m, step_decay=d, penalty=c) for s, m, d in SHARED for c in (0.2, 2.0)],
}
STARTS = 8
SOLVED = 0.99
"""The lower problem counts as solved at this share of g's least value, -n."""


class Outcome(NamedTuple):
    solver: Solver[Any]
    curves: Tensor
    """By step, then f, g and the feasibility, then the start."""
    n: int

    @property
    def final(self) -> list[float]:
        return self.curves[-1].quantile(0.5, -1).tolist()

    @property
    def solves(self) -> bool:
        return self.final[1] <= -SOLVED * self.n

    @property
    def settling(self) -> float:
        """The step from which g stays solved and f within 0.1 of its last value. It is past the end if g never does."""
        f, g, _ = self.curves.unbind(1)
        astray = (g > -SOLVED * self.n) | ((f - f[-1]).abs() > 0.1)
        return float((astray * torch.arange(2.0, len(f) + 2)[:, None]).amax(0).quantile(0.5))


def by_the_paper(points: Points, n: int) -> Tensor:
    """For each pair of steps, the lowest f in 100 steps."""
    return torch.stack([upper_loss(*point) for point in islice(points, 100)]).nan_to_num(1e30).amin(0).quantile(0.5, -1)


def by_the_end(points: Points, n: int) -> Tensor:
    """The last f, where the lower problem is solved. The other pairs rank after those."""
    f, g, _ = figures(*deque(points, maxlen=1)[0]).nan_to_num(1e30).quantile(0.5, -1)
    return f + 1e3 * (g > -SOLVED * n)


JUDGES = {"paper": by_the_paper, "final": by_the_end}


def run(form: Solver[Any], x: Tensor, y: Tensor, grid: list[float], arguments: argparse.Namespace) -> Outcome:
    pairs, rule, n, scores = list(product(grid, repeat=2)), RULES[type(form)], y.shape[-1], []
    for chunk in torch.tensor(pairs).split(16_000 // n):  # Small enough for the processor's cache.
        starts = (part.float().repeat(len(chunk), 1, 1) for part in (x, y))
        scores.append(
            JUDGES[arguments.rule](islice(rule(form, *chunk.T[..., None, None], *starts), arguments.steps), n)
        )
    chosen, solver = pairs[int(torch.cat(scores).argmin())], copy.copy(form)
    vars(solver).update(zip(form.step_arguments, chosen, strict=False))
    points = islice(rule(form, *torch.tensor(chosen, dtype=torch.float64), x, y), arguments.steps)
    return Outcome(solver, torch.stack([figures(*point) for point in points]).nan_to_num(1e30), n)


class Trace(L.Callback):
    def __init__(self) -> None:
        self.figures: list[Tensor] = []

    def on_train_batch_end(self, trainer: L.Trainer, module: Any, *_: Any) -> None:
        self.figures.append(figures(module.x.detach()[None], module.y.detach()))


def run_default(n: int, steps: int) -> Outcome:
    silent = dict.fromkeys(("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"), False)
    options, curves = {"accelerator": "cpu", "precision": "64-true", "limit_val_batches": 0, **silent}, []
    logging.disable(logging.INFO)
    for seed in range(STARTS):
        trace = Trace()
        trainer = L.Trainer(max_steps=steps, callbacks=[trace, ReportCallback(enabled=False)], **options)
        trainer.fit(SineProblem(n, seed=seed))
        curves.append(torch.stack(trace.figures))
    logging.disable(logging.NOTSET)
    return Outcome(AdaptiveTPHSD(), torch.stack(curves, -1), n)


def report(outcomes: dict[str, list[Outcome]], best: dict[str, Outcome]) -> None:
    for name, found in best.items():
        low, high = found.curves[-1, 0].aminmax()
        f, g, feasibility = found.final
        ends = f"{f:.2f} ({low:.2f} to {high:.2f}) | {g:.2f} | {feasibility:.0e}"
        print(f"| {name} | {ends} | {found.settling:.0f} | {found.solver} |")
    rival = min(best["BOME"].settling, best["MEHA"].settling)
    work = min(12 * best["BOME"].settling, 6 * best["MEHA"].settling) / 3  # Gradients a step: 12, 6, and TPHSD's 3.
    for settings, *three in zip(OPEN, *list(outcomes.values())[:3], strict=True):
        holds = {
            "solves g": [found.solves for found in three],
            "fewest steps": [found.settling < rival for found in three],
            "fewest gradients": [found.solves and found.settling < work for found in three],
            "g below MEHA's": [found.final[1] < best["MEHA"].final[1] for found in three],
            "faster than α = 0": [found.settling < 0.9 * three[0].settling for found in three],
        }
        claims = {claim: list(compress(MOMENTA, marks)) for claim, marks in holds.items()}
        if held := [f"{claim} at α in {alphas}" for claim, alphas in claims.items() if alphas]:
            print(f"Exponents, tolerance and prose rule {settings}: {'; '.join(held)}")


def draw(row: Any, best: dict[str, Outcome], n: int) -> None:
    for place, (axes, title) in enumerate(zip(row, ("upper loss f", "lower loss g", "feasibility"), strict=True)):
        for name, found in best.items():
            low, middle, high = found.curves[:, place].quantile(torch.tensor([0.25, 0.5, 0.75]).double(), -1)
            axes.plot(steps := range(1, len(middle) + 1), middle, label=name)
            axes.fill_between(steps, low, high, alpha=0.15)
        axes.set(title=f"{title}, n = {n}", xscale="log", yscale="log" if place == 2 else "linear", xlabel="step")
        axes.grid(alpha=0.3)
    row[2].set_ylim(bottom=1e-6)  # The default solver goes on down to the rounding error.


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("runs/paper_sine"))
    parser.add_argument("--sizes", type=int, nargs="+", default=[10, 50, 100])
    parser.add_argument("--steps", type=int, default=1000)
    parser.add_argument("--rule", choices=JUDGES, default="paper", help="how a form's step sizes are chosen")
    parser.add_argument("--trials", type=int, default=625, help="pairs of step sizes, from the top of the grid")
    arguments = parser.parse_args()
    grid, figure = (
        GRIDS["paper"][-round(arguments.trials**0.5) :],
        Figure((12, 3 * len(arguments.sizes)), layout="constrained"),
    )
    arguments.output.mkdir(parents=True, exist_ok=True)
    rows = [["n", "f", "g", "feasibility", "settling", "solver"]]
    for n, row in zip(arguments.sizes, figure.subplots(len(arguments.sizes), 3, squeeze=False), strict=True):
        starts = [SineProblem(n, seed=seed).double().requires_grad_(False) for seed in range(STARTS)]
        x, y = torch.stack([start.x[None] for start in starts]), torch.stack([start.y for start in starts])
        outcomes = {name: [run(form, x, y, grid, arguments) for form in forms] for name, forms in METHODS.items()}
        outcomes["The default solver"] = [run_default(n, arguments.steps)]
        best = {name: min(own, key=lambda found: (not found.solves, found.final[0])) for name, own in outcomes.items()}
        print(f"n = {n}: f with its range, g, feasibility, and the step by which a run has settled", flush=True)
        report(outcomes, best)
        draw(row, best, n)
        rows += [[n, *found.final, found.settling, found.solver] for own in outcomes.values() for found in own]
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=len(METHODS) + 1)
    figure.savefig(arguments.output / "sine.png", dpi=80)
    with (arguments.output / "forms.csv").open("w", encoding="utf-8", newline="") as stream:
        csv.writer(stream).writerows(rows)


if __name__ == "__main__":
    main()
