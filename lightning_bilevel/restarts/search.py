"""`multistart`: a fit from each start, a certificate for each distinct end, and a look for a lower g."""

from dataclasses import replace
from typing import Any

from lightning.pytorch import LightningDataModule, Trainer

from lightning_bilevel import bars
from lightning_bilevel.certificate import certify
from lightning_bilevel.certificate.inspecting import inspecting
from lightning_bilevel.derivatives import OUTSIDE_DOMAIN, Pair, Problem, randomness
from lightning_bilevel.derivatives.batches import is_pair
from lightning_bilevel.derivatives.torch_compat.internals import uncompiled
from lightning_bilevel.errors import DivergenceError, SetupError, check_count
from lightning_bilevel.restarts.result import LocalSolution, Multistart
from lightning_bilevel.restarts.starts import draw_starts, ranges
from lightning_bilevel.restarts.undercutting import anneal, undercut
from lightning_bilevel.training.callback_lists import callback_list
from lightning_bilevel.training.copying import copy_module
from lightning_bilevel.training.history import History, device_config_of
from lightning_bilevel.training.optimizer import run_of
from lightning_bilevel.training.side_runs import (
    SILENT,
    Unreported,
    check_module,
    fresh_options,
    preserving_data,
    quiet_trainer,
)

_LARGEST = 2000
"""Unknowns."""
_SAME = 1e-3
"""Two ends are one if they differ by less than this fraction of the range of the starts, in every entry."""


def multistart(
    module: Any, data: Any = None, *, starts: int = 16, max_steps: int = 1000, seed: int = 0, **trainer_options: Any
) -> Multistart:
    """Fit copies of a small problem from several starts, and rank the local solutions that they reach.

    The first start is the module's own point. The others fill its bounds, and lie around that point where there are
    none. At each solution a global search looks for a y with a lower g, from which one more run then starts.
    `module` itself does not change, and nor does any random generator.

    Args:
        module: A `BilevelLightningModule` with up to 2,000 unknowns. Its own solver takes the steps.
        data: What `Trainer.fit` takes: a DataModule, loaders, or None. Minibatches seldom lead to a certified point.
        starts: How many. At most as many runs again may follow.
        max_steps: Of each run.
        seed: Decides the starts.
        trainer_options: For the Trainers, which by default write nothing and have the module's device and precision.
    """
    check_module(module := uncompiled(module))
    starts, seed = check_count("starts", starts), check_count("seed", seed, at_least=0)
    search = _Search(module, data, {"max_steps": check_count("max_steps", max_steps), **trainer_options}, seed)
    sources = randomness.all_sources(device_config_of(module).device)
    bar = bars.progress(None, total=starts, desc="Starts", leave=False)
    with randomness.preserved(sources), quiet_trainer(), bar:
        queue = draw_starts(search.problem, starts, seed)
        for start in queue:
            if (below := search.run(start)) and len(queue) < 2 * starts:
                queue.append(below)
            bar.total = len(queue)
            bar.update()
        return search.result()


class _Seeking(Unreported):
    def on_train_start(self, trainer: Trainer, pl_module: Any) -> None:
        run_of(trainer).problem.seeks_local_solution = True


class _Search:
    def __init__(self, module: Any, data: Any, options: dict[str, Any], seed: int) -> None:
        self.module, self.data, self.seed, self.problem = module, data, seed, Problem(module)
        if (size := self.problem.x.size + self.problem.y.size) > _LARGEST:
            raise SetupError(
                f"`multistart` is for up to {_LARGEST:,} unknowns, and this module has {size:,}. A few starts cannot "
                "cover so many. For a network, use `Trainer.fit` or `tune`."
            )
        self.options = {"devices": 1, **device_config_of(module).trainer_options(options), **SILENT}
        self.options |= {"limit_val_batches": 0, **options}
        self.levels = (data, None if isinstance(data, LightningDataModule) or is_pair(data) else data)
        x_range = ranges(self.problem, "upper", self.problem.x.read())
        self.y_range = ranges(self.problem, "lower", self.problem.y.read())
        self.widths = Pair(*(high - low for low, high in (x_range, self.y_range)))
        self.ends: list[tuple[Pair, LocalSolution]] = []
        self.failures: list[Exception] = []

    def run(self, start: Pair) -> Pair | None:
        """It returns a point with a lower g, if the run ends at a new solution and there is one."""
        try:
            twin = self._fit(start)
            certificate = certify(twin, *self.levels)
        except (DivergenceError, *OUTSIDE_DOMAIN) as error:
            self.failures.append(error)
            return None
        with inspecting(twin, *self.levels) as (oracle, _):
            point = Pair(*(part.to(self.widths.y) for part in oracle.origin))
            for index, (other, end) in enumerate(self.ends):
                same = ((point.joined() - other.joined()).abs() <= _SAME * self.widths.joined()).all()
                if same and end.certificate.solved == certificate.solved:
                    self.ends[index] = other, replace(end, runs=end.runs + 1)
                    return None
            below, (low, high) = None, (side.to(oracle.y) for side in self.y_range)
            if certificate.solved:
                below = undercut(oracle, [anneal(oracle, low, high, self.seed)], high - low)
            f, g = oracle.read(oracle.upper_value(), oracle.lower().value)
        self.ends.append((point, LocalSolution(twin, f, g, certificate, undercut=below is not None, runs=1)))
        return below

    def result(self) -> Multistart:
        if not self.ends:  # The fault is then the module's, or an option's.
            raise self.failures[0]
        ends = sorted((self._cross_checked(end) for _, end in self.ends), key=lambda e: (e.undercut, e.upper_loss))
        solutions, unsolved = ([end for end in ends if end.certificate.solved == kind] for kind in (True, False))
        return Multistart(solutions, unsolved, list(map(str, self.failures)))

    def _cross_checked(self, end: LocalSolution) -> LocalSolution:
        """The y of another end may show a lower g that the annealing missed."""
        if end.undercut or not end.certificate.solved:
            return end
        with inspecting(end.module, *self.levels) as (oracle, _):
            others = (point.y.to(oracle.y) for point, other in self.ends if other is not end)
            return replace(end, undercut=undercut(oracle, others, self.widths.y.to(oracle.y)) is not None)

    def _fit(self, start: Pair) -> Any:
        twin = copy_module(self.module, {id(History.of(self.module)): History()})
        problem = Problem(twin)
        problem.x.write(start.x)
        problem.y.write(start.y)
        options = {**self.options, "callbacks": [_Seeking(), *callback_list(self.options.get("callbacks"))]}
        with preserving_data(self.data):
            Trainer(**fresh_options(options)).fit(twin, self.data)
        return twin.to(self.module.device)
