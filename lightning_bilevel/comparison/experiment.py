"""Runs one solver from one seed, and never twice."""

import copy
import hashlib
import inspect
import json
import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from functools import cached_property
from typing import Any

from lightning.pytorch import Trainer
from lightning.pytorch.loggers import TensorBoardLogger
from tqdm import tqdm

from lightning_bilevel import files
from lightning_bilevel.callbacks import ReportCallback
from lightning_bilevel.comparison.archive import Archive
from lightning_bilevel.comparison.record import FIGURES, Recorder, RunRecord
from lightning_bilevel.comparison.refits import refit_figures
from lightning_bilevel.data.paired import BilevelDataModule
from lightning_bilevel.derivatives import randomness
from lightning_bilevel.derivatives.torch_compat.internals import uncompiled
from lightning_bilevel.errors import DivergenceError, SetupError, quoted
from lightning_bilevel.module import BilevelLightningModule
from lightning_bilevel.solvers import AdaptiveTPHSD, Solver, storage
from lightning_bilevel.training.callback_lists import callback_list
from lightning_bilevel.training.copying import copy_module
from lightning_bilevel.training.fingerprint import fingerprint
from lightning_bilevel.training.history import device_config_of
from lightning_bilevel.training.side_runs import SILENT, LossesOnly, fresh_options

PROBE_STEPS = 8
_PLACE = {"accelerator", "devices", "precision", "plugins"}
"""The options that a refit shares with its run."""


@dataclass
class Experiment:
    """A problem with its data and Trainer options. Each finished run is kept in `folder`/runs.

    A kept run is used again only if the solver, the options with their callbacks, the problem with its code, the data
    and a short probe run are all unchanged.
    """

    problem: Callable[[], BilevelLightningModule] | BilevelLightningModule
    data: Any
    val_dataloaders: Any
    options: dict[str, Any]
    folder: files.Location
    archive: Archive
    bar: "tqdm[Any]"
    reused: int = 0
    _probes: dict[int, tuple[RunRecord, str]] = field(default_factory=dict)

    def probe(self, seed: int) -> RunRecord:
        """A few steps of the default solver. They also warm up the process for a fair timing."""
        if seed not in self._probes:
            record = RunRecord("probe", seed, "")
            module = self._fit(record, AdaptiveTPHSD(), PROBE_STEPS, full=False)
            figures = [f"{value:.5g}" for name in FIGURES for value in record.values(name)]
            self._probes[seed] = record, repr((figures, _source(type(module)), self._digest))
        return self._probes[seed][0]

    @cached_property
    def _digest(self) -> str:
        """Taken after the first probe, which has set the data up."""
        with randomness.seeded(0):
            return fingerprint([self._module(), self.data, self.val_dataloaders, sorted(self.options.items())])

    def run(
        self, name: str, solver: Solver[Any], seed: int, steps: int, full: bool = True, refit: bool = False
    ) -> RunRecord:
        """A `full` run validates and writes to TensorBoard. A trial of the search does neither."""
        self.probe(seed)
        described = storage.describe(solver)
        identity = repr((name, described, _source(type(solver)), seed, steps, full, refit, self._probes[seed][1]))
        file = f"{self.folder}/runs/{_slug(name)}-{_digest(re.sub(r' at 0x[0-9a-f]+', '', identity))}.json"
        if "'unsaved'" not in repr(described):  # Nothing tells whether a lambda has changed.
            with suppress(OSError, ValueError, TypeError), files.opened(file) as stream:  # It may be cut short.
                kept = RunRecord(**json.load(stream))
                self.reused += 1
                self.bar.update(steps)
                return kept
        record = RunRecord(name, seed, repr(solver))
        self.bar.set_description(f"{name}, {f'seed {seed}' if full else 'search'}")
        self._fit(record, solver, steps, full, refit)
        with files.opened(file, "w") as stream:
            json.dump(asdict(record), stream)
        return record

    def _fit(
        self, record: RunRecord, solver: Solver[Any], steps: int, full: bool, refit: bool = False
    ) -> BilevelLightningModule:
        with randomness.seeded(record.seed):
            module, data = self._module(), self._data(record.seed)
            module.solver = solver
            options = {
                "devices": 1,
                **device_config_of(module).open_options(self.options),
                "num_sanity_val_steps": 0,
                **self.options,
            }
            callbacks = copy.deepcopy(callback_list(options.pop("callbacks", None))) if full else [LossesOnly()]
            options["callbacks"] = [Recorder(record, steps, self.bar), ReportCallback(enabled=False), *callbacks]
            options.update({"logger": self._logger(record)} if full else {"limit_val_batches": 0})
            trainer = Trainer(
                max_steps=steps, default_root_dir=f"{self.folder}/runs", **SILENT | fresh_options(options)
            )
            try:
                trainer.fit(module, data, self.val_dataloaders)
                validation = trainer.val_dataloaders if full and trainer.enable_validation else None
                if validation is not None:
                    trainer.validate(module, validation, verbose=False)
                if refit:
                    place = {name: options[name] for name in options.keys() & _PLACE}
                    for name, value in refit_figures(module, data, validation, steps, place).items():
                        record.curves[name] = [[record.steps, record.seconds, value]]
            except DivergenceError:
                record.diverged = True
        self.bar.update(steps - record.steps)
        return module

    def _module(self) -> BilevelLightningModule:
        if isinstance(given := uncompiled(self.problem), BilevelLightningModule):
            return copy_module(given)
        module = uncompiled(given() if callable(given) else given)
        if not isinstance(module, BilevelLightningModule):
            raise SetupError(
                f"`problem` got {quoted(module)}. Pass a BilevelLightningModule, or a function that builds one."
            )
        return module

    def _data(self, seed: int) -> Any:
        """The same split for every seed, in an order of that seed's own."""
        if not isinstance(self.data, BilevelDataModule):
            return self.data
        self.data.prepare_data()
        self.data.setup("fit")
        reordered = copy.copy(self.data)
        reordered.seed += seed
        return reordered

    def _logger(self, record: RunRecord) -> TensorBoardLogger:
        name, version = _slug(record.name), f"seed_{record.seed}"
        self.archive.take(f"tensorboard/{name}/{version}")  # What an interrupted or outdated run left.
        return TensorBoardLogger(f"{self.folder}/tensorboard", name, version)


def _slug(name: str) -> str:
    plain = re.sub(r"[^A-Za-z0-9_-]+", "_", name)[:60]
    return plain if plain == name and name else f"{plain}-{_digest(name)[:6]}"


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode(errors="backslashreplace")).hexdigest()[:16]


def _source(kind: type) -> list[str]:
    texts = []
    for ancestor in kind.__mro__:
        if issubclass(ancestor, BilevelLightningModule | Solver):
            with suppress(OSError, TypeError):
                texts.append(inspect.getsource(ancestor))
    return texts
