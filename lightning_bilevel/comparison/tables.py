"""A comparison as a Markdown table and as CSV files."""

import re
from collections.abc import Iterable, Sequence
from statistics import median

from lightning_bilevel import files
from lightning_bilevel.comparison.record import FIGURES, RunRecord
from lightning_bilevel.data.csv_files import write_csv


def logged_names(runs: Sequence[RunRecord]) -> list[str]:
    """Feasibility, both losses, and then the user's metrics."""
    return [*FIGURES, *sorted({name for run in runs for name in run.curves} - set(FIGURES))]


def by_solver(runs: Sequence[RunRecord]) -> dict[str, list[RunRecord]]:
    return {name: [run for run in runs if run.name == name] for name in dict.fromkeys(run.name for run in runs)}


def table(runs: Sequence[RunRecord]) -> str:
    """One row for each solver, with the median over the seeds that finished."""
    names = logged_names(runs)
    rows = [
        ["solver", "outcome", *(name.removeprefix("bilevel/") for name in names), "switches", "seconds", "settings"]
    ]
    for solver, own in by_solver(runs).items():
        done, lost = [run for run in own if not run.diverged], [run for run in own if run.diverged]
        outcome = f"{len(done)} of {len(own)} finished"
        if lost:
            outcome = f"{len(lost)} of {len(own)} diverged, the first at step {min(run.steps for run in lost)}"
        columns: list[list[float]] = [[run.final[name] for run in done if name in run.final] for name in names]
        columns += [[len(run.switch_steps) for run in done], [round(run.seconds, 2) for run in done]]
        rows.append([solver, outcome, *(f"{median(c):.4g}" if c else "" for c in columns), own[0].settings])
    cells = [[_literal(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    cells.insert(1, ["-" * width for width in widths])
    return "\n".join(f"| {' | '.join(map(str.ljust, row, widths))} |" for row in cells)


def write_tables(runs: Sequence[RunRecord], trials: Sequence[tuple[RunRecord, float]], folder: files.Location) -> None:
    def save(file: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
        with files.opened(f"{folder}/{file}", "w") as stream:
            write_csv(stream, header, rows)

    names = logged_names(runs)
    with files.opened(f"{folder}/summary.md", "w") as summary:
        summary.write(table(runs) + "\n")
    save(
        "results.csv",
        ["solver", "seed", "outcome", "steps", "seconds", "switches", *names, "settings"],
        (
            (
                run.name,
                run.seed,
                _outcome(run),
                run.steps,
                run.seconds,
                len(run.switch_steps),
                *map(run.final.get, names),
                run.settings,
            )
            for run in runs
        ),
    )
    save(
        "curves.csv",
        ["solver", "seed", "name", "step", "seconds", "value"],
        ((run.name, run.seed, name, *point) for run in runs for name, curve in run.curves.items() for point in curve),
    )
    if trials:
        rows = ((trial.name, _outcome(trial), score, trial.settings) for trial, score in trials)
        save("search.csv", ["solver", "outcome", "score", "settings"], rows)


def _outcome(run: RunRecord) -> str:
    return "diverged" if run.diverged else "finished"


def _literal(text: str) -> str:
    return re.sub(r"([\\|<>*`\[\]&$~]|(?<!\w)_)", r"\\\1", " ".join(text.split()))
