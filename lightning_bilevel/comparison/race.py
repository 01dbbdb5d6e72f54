"""`compare`."""

import logging
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from lightning_bilevel import files
from lightning_bilevel.bars import progress
from lightning_bilevel.callbacks import GradientBudget
from lightning_bilevel.comparison import search as searching
from lightning_bilevel.comparison.archive import Archive
from lightning_bilevel.comparison.experiment import PROBE_STEPS, Experiment
from lightning_bilevel.comparison.plots import write_plots
from lightning_bilevel.comparison.record import COST, FIGURES, RunRecord
from lightning_bilevel.comparison.refits import SCORE
from lightning_bilevel.comparison.tables import table, write_tables
from lightning_bilevel.errors import SetupError, check_choice, check_count, check_number, listing, quoted
from lightning_bilevel.module import BilevelLightningModule
from lightning_bilevel.solvers import (
    BOME,
    F2SA,
    MEHA,
    SOBA,
    TPHSD,
    AdaptiveTPHSD,
    ConstraintDissolving,
    ImplicitCG,
    ImplicitNeumann,
    Solver,
    Unrolled,
    VarianceReducedTPHSD,
)
from lightning_bilevel.training.callback_lists import callback_list
from lightning_bilevel.training.side_runs import failing_on_sigterm, quiet_trainer

log = logging.getLogger(__name__)

DEFAULT_SOLVERS = (
    AdaptiveTPHSD,
    TPHSD,
    BOME,
    MEHA,
    F2SA,
    SOBA,
    ImplicitCG,
    ImplicitNeumann,
    Unrolled,
    VarianceReducedTPHSD,
    ConstraintDissolving,
)


@dataclass
class Comparison:
    """The outcome of `compare`. `print` it for the table.

    Attributes:
        folder: Where the files are: a `Path`, or a URL.
        runs: One record for each solver and seed.
        solvers: Each solver by name, with the step sizes that a search chose.
    """

    folder: Any
    runs: list[RunRecord] = field(default_factory=list)
    solvers: dict[str, Solver[Any]] = field(default_factory=dict)

    def __str__(self) -> str:
        return table(self.runs)


def compare(
    problem: Callable[[], BilevelLightningModule] | BilevelLightningModule,
    data: Any = None,
    *,
    solvers: Sequence[Solver[Any]] | Mapping[str, Solver[Any]] | None = None,
    seeds: int | Sequence[int] = 3,
    max_steps: int | None = None,
    max_gradient_evaluations: int | None = None,
    search: searching.Rule | None = None,
    search_trials: int = 30,
    search_steps: int = 100,
    search_grid: Sequence[float] | None = None,
    metrics: Sequence[str] | None = None,
    folder: str | os.PathLike[str] = "comparison",
    val_dataloaders: Any = None,
    progress_bar: bool | None = None,
    refit: bool = False,
    **trainer_options: Any,
) -> Comparison:
    """Run one problem under several solvers and seeds, each solver from the same starts.

    It writes `summary.md`, `results.csv`, `curves.csv`, `steps.png`, `time.png`, `gradients.png` and `tensorboard/`
    into `folder`. After an interruption, the same call goes on from the runs that had finished. Reports and logs that
    were there already move to `earlier/`.

    Args:
        problem: A class or function that builds the module, called once a run under that run's seed.
            A module itself is copied, so all seeds then share its start.
        data: What `Trainer.fit` takes: a DataModule, loaders, or None.
        solvers: A list, or a dict that names them. None means every bilevel solver, with its defaults.
        seeds: How many, or which.
        max_steps: The length of each run. None means 1,000, or as many as `max_gradient_evaluations` allows.
        max_gradient_evaluations: The same `GradientBudget` for each run, since the solvers' steps differ in cost.
        search: Choose each solver's step sizes first, on the first seed. "paper" takes the lowest upper loss
            seen, "feasible" also counts feasibility, and "refit" takes the lowest after a refit.
        search_trials: The number of settings that each solver may try.
        search_steps: The length of a trial.
        search_grid: The values that each step size may take. None means {1, 3, 5, 7, 9} × 1e-6 to 1e-2 for
            "paper", {1, 3} × 1e-4 to 1e3 for "feasible", and 3e-4 to 3e2 in factors of 10 for "refit".
        metrics: Which of the module's own logged names to show. None means all.
        folder: Where to write.
        val_dataloaders: As for `Trainer.fit`.
        progress_bar: Whether to show one. None means only on a terminal.
        refit: After each run, train y afresh under its x for as many steps, and show that one's upper loss and
            validation metrics as `refit/...`. A search by "refit" implies it.
        trainer_options: For each run's Trainer, which has one device.
    """
    named, seeds = _named(solvers), _seeds(seeds)
    check_choice("search", search, (None, *searching.GRIDS))
    budget = [] if max_gradient_evaluations is None else [GradientBudget(max_gradient_evaluations)]
    trainer_options["callbacks"] = [*callback_list(trainer_options.get("callbacks")), *budget]
    max_steps = max_gradient_evaluations or 1000 if max_steps is None else max_steps
    for name, count in {"max_steps": max_steps, "search_trials": search_trials, "search_steps": search_steps}.items():
        check_count(name, count)
    grid = sorted({check_number("search_grid", v, above=0) for v in search_grid or searching.GRIDS[search or "paper"]})
    _check_options(trainer_options)
    searched = {
        name: min(search_trials, len(grid) ** len(searching.step_names(solver)))
        for name, solver in named.items()
        if search and searching.step_names(solver)
    }
    total = len(seeds) * (PROBE_STEPS + len(named) * max_steps) + sum(searched.values()) * search_steps
    result, trials = Comparison(files.located(folder)), list[tuple[RunRecord, float]]()
    files.make_folder(result.folder)

    bar = progress(progress_bar, total=total, unit="step", mininterval=0.5)
    with failing_on_sigterm(), quiet_trainer(), bar:
        experiment = Experiment(
            problem, data, val_dataloaders, trainer_options, result.folder, Archive(result.folder), bar
        )
        try:
            for name, solver in named.items():

                def judge(candidate: Solver[Any], name: str = name) -> float:
                    assert search is not None
                    trial = experiment.run(name, candidate, seeds[0], search_steps, full=False, refit=search == "refit")
                    trials.append((trial, searching.score(search, trial, experiment.probe(seeds[0]))))
                    return trials[-1][1]

                chosen = searching.search(solver, grid, search_trials, judge) if name in searched else solver
                result.solvers[name] = chosen
                for seed in seeds:
                    run = experiment.run(name, chosen, seed, max_steps, refit=refit or search == "refit")
                    result.runs.append(_showing(run, metrics))
        except (KeyboardInterrupt, SystemExit):
            log.warning(
                "Stopped. %d runs are kept in %s, and the same call goes on from there.",
                len(result.runs),
                result.folder,
            )
            raise
        finally:
            if result.runs:
                experiment.archive.take_reports()
                write_tables(result.runs, trials, result.folder)
                write_plots(result.runs, result.folder)
    if experiment.reused:
        log.info(
            "%d finished runs were read from %s. Delete it to run them again.",
            experiment.reused,
            files.located(result.folder, "runs"),
        )
    return result


def _showing(run: RunRecord, metrics: Sequence[str] | None) -> RunRecord:
    if metrics is None:
        return run
    if not run.diverged and (unknown := [name for name in metrics if name not in run.curves]):
        raise SetupError(f"`metrics` got {listing(unknown)}, but the run logged {listing(run.curves)}.")
    shown = {*FIGURES, COST, SCORE, *metrics, *(f"refit/{name}" for name in metrics)}
    return replace(run, curves={name: curve for name, curve in run.curves.items() if name in shown})


def _named(solvers: Any) -> dict[str, Solver[Any]]:
    solvers = [kind() for kind in DEFAULT_SOLVERS] if solvers is None else solvers
    listed = list(solvers.values()) if isinstance(solvers, Mapping) else solvers
    if not (isinstance(listed, Sequence) and listed and all(isinstance(solver, Solver) for solver in listed)):
        raise SetupError(
            f"`solvers` got {quoted(solvers)}. Pass a list or dict of instances, such as `[TPHSD(), BOME()]`."
        )
    if isinstance(solvers, Mapping):
        return {str(name): solver for name, solver in solvers.items()}
    kinds = [type(solver).__name__ for solver in listed]
    names = [kind if kinds.count(kind) == 1 else f"{kind}-{kinds[: i + 1].count(kind)}" for i, kind in enumerate(kinds)]
    return dict(zip(names, listed, strict=True))


def _seeds(seeds: int | Sequence[int]) -> list[int]:
    if isinstance(seeds, Sequence) and seeds:
        return list(dict.fromkeys(check_count("seeds", seed, at_least=0) for seed in seeds))
    return list(range(check_count("seeds", seeds)))


def _check_options(options: Mapping[str, Any]) -> None:
    for name in options.keys() & {"logger", "default_root_dir", "max_epochs"}:
        raise SetupError(
            f"`compare` cannot take the Trainer's `{name}`: it runs for `max_steps`, and logs into its own folder."
        )
    devices = options.get("devices", 1)
    if devices not in (1, "1") and not (isinstance(devices, list) and len(devices) == 1):
        raise SetupError(f"`devices` got {quoted(devices)}, but `compare` times each run on one device. Pass one.")
