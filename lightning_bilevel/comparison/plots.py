"""A comparison as three figures: against steps, time and gradient evaluations."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from lightning_bilevel import files
from lightning_bilevel.comparison.record import COST, RunRecord
from lightning_bilevel.comparison.tables import by_solver, logged_names

_TITLES = {
    "bilevel/feasibility": "feasibility ‖∇_y g‖",
    "bilevel/upper_loss": "upper loss f",
    "bilevel/lower_loss": "lower loss g",
}
_AXES = {"steps.png": "step", "time.png": "seconds", "gradients.png": "gradient evaluations"}


def write_plots(runs: Sequence[RunRecord], folder: files.Location) -> None:
    """One panel for each logged name, and one line for each run. The first seed's line is the bold one."""
    from matplotlib.figure import Figure  # Slow to import, and needed only here.
    from matplotlib.lines import Line2D

    names, solvers = [name for name in logged_names(runs) if not name.startswith(("refit/", COST))], by_solver(runs)
    rows = math.ceil(len(names) / 3)
    for axis, (file, label) in enumerate(_AXES.items()):
        figure = Figure(figsize=(12, 3.2 * rows + 0.6), layout="constrained")
        for place, name in enumerate(names, 1):
            axes = figure.add_subplot(rows, 3, place)
            for number, own in enumerate(solvers.values()):
                for run in own:
                    _draw(axes, run, name, axis, f"C{number}", bold=run is own[0])
            _frame(axes, name, [value for run in runs if not run.diverged for value in run.values(name)])
            axes.set_xlabel(label)
        keys = {solver: Line2D([], [], color=f"C{number}") for number, solver in enumerate(solvers)}
        marks = [
            ("switch", "o", any(run.switch_steps for run in runs)),
            ("diverged", "X", any(run.diverged for run in runs)),
        ]
        keys |= {word: Line2D([], [], color="k", marker=mark, ls="", mfc="none") for word, mark, used in marks if used}
        legend = figure.legend(keys.values(), ["-"] * len(keys), loc="outside lower center", ncols=4, frameon=False)
        for text, word in zip(legend.get_texts(), keys, strict=True):
            text.set(text=word, parse_math=False)
        with files.opened(f"{folder}/{file}", "wb") as stream:
            figure.savefig(stream, format="png", dpi=90)


def _draw(axes: Any, run: RunRecord, name: str, axis: int, colour: str, bold: bool) -> None:
    if not run.curves.get(name):
        return
    curve, cost = np.array(run.curves[name]), np.array(run.curves.get(COST, [[0, 0, 0]]))
    x = (curve[:, 0], curve[:, 1], np.interp(curve[:, 0], cost[:, 0], cost[:, 2]))[axis]
    y = curve[:, 2].clip(-1e30, 1e30)
    style = {"color": colour, "alpha": 1.0 if bold else 0.3}
    jagged = np.abs(np.diff(y)).sum() > 10 * np.ptp(y)  # Thick lines of noise would hide each other.
    axes.plot(x, y, linewidth=0.5 if jagged else 1.4 if bold else 0.8, marker="." if len(x) < 25 else "", **style)
    if name in _TITLES:
        switched = np.isin(curve[:, 0], run.switch_steps)
        axes.plot(x[switched], y[switched], "o", markerfacecolor="none", **style)
    if run.diverged:
        axes.plot(x[-1], 1, "X", transform=axes.get_xaxis_transform(), clip_on=False, **style)


def _frame(axes: Any, name: str, sound: list[float]) -> None:
    """Fit the view to the runs that finished, so that one that blew up does not flatten them."""
    axes.set_title(_TITLES.get(name, name), parse_math=False)
    axes.grid(alpha=0.3)
    values = np.array([value for value in sound if abs(value) < 1e30])
    if not len(values) or values.min() == values.max():
        return
    low, high = values.min(), values.max()
    if low >= 0 and high > 100 * (low if name == "bilevel/feasibility" else np.median(values)):
        axes.set_yscale("log")
        axes.set_ylim(max(values[values > 0].min(), 1e-17 * high) / 2, 2 * high)
    else:
        axes.set_ylim(low - 0.05 * (high - low), high + 0.05 * (high - low))
