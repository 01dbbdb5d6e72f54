"""Runs one solver from one seed, and never twice."""

import copy
import hashlib
import inspect
import json
import re
import shutil
from collections.abc import Callable
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from lightning.pytorch import Trainer
from lightning.pytorch.loggers import TensorBoardLogger
from tqdm import tqdm

from lightning_bilevel.callbacks import ReportCallback
from lightning_bilevel.data.paired import BilevelDataModule
from lightning_bilevel.derivatives import randomness
from lightning_bilevel.errors import DivergenceError, SetupError
from lightning_bilevel.evaluation.comparison.record import FIGURES, Recorder, RunRecord
from lightning_bilevel.evaluation.side_runs import SILENT, Rehearsal, precision_of
from lightning_bilevel.module import BilevelLightningModule
from lightning_bilevel.solvers import AdaptiveTPHSD, Solver, storage

PROBE_STEPS = 8


@dataclass
class Track:
    """A problem with its data and Trainer options. Each finished run is kept in `folder`/runs.

    A kept run is used again only if the solver, the options, the source of the problem's class and a short
    probe run are all unchanged, so that an edited loss or other data cannot bring back an old result.
    """

    problem: Callable[[], BilevelLightningModule] | BilevelLightningModule
    data: Any
    val_dataloaders: Any
    options: dict[str, Any]
    folder: Path
    bar: "tqdm[Any]"
    reused: int = 0
    _probes: dict[int, tuple[RunRecord, str]] = field(default_factory=dict)

    def probe(self, seed: int) -> RunRecord:
        """A few steps of the default solver. They also warm up the process for a fair timing."""
        if seed not in self._probes:
            record = RunRecord("probe", seed, "")
            module = self._fit(record, AdaptiveTPHSD(), PROBE_STEPS, full=False)
            figures = [f"{value:.5g}" for name in FIGURES for value in record.values(name)]
            self._probes[seed] = record, repr((figures, _source(type(module)), dict(module.hparams), self.options))
        return self._probes[seed][0]

    def run(self, name: str, solver: Solver[Any], seed: int, steps: int, full: bool = True) -> RunRecord:
        """A `full` run validates and writes to TensorBoard. A trial of the search does neither."""
        self.probe(seed)
        described = storage.describe(solver)
        identity = repr((name, described, _source(type(solver)), seed, steps, full, self._probes[seed][1]))
        file = self.folder / "runs" / f"{_slug(name)}-{_digest(re.sub(r' at 0x[0-9a-f]+', '', identity))}.json"
        if "'unsaved'" not in repr(described):  # Nothing tells whether a lambda has changed.
            with suppress(OSError, ValueError, TypeError):
                kept = RunRecord(**json.loads(file.read_text()))
                self.reused += 1
                self.bar.update(steps)
                return kept
        record = RunRecord(name, seed, repr(solver))
        self.bar.set_description(f"{name}, {f'seed {seed}' if full else 'search'}")
        self._fit(record, solver, steps, full)
        file.parent.mkdir(parents=True, exist_ok=True)
        file.with_suffix(".part").write_text(json.dumps(asdict(record)))
        file.with_suffix(".part").replace(file)
        return record

    def _fit(self, record: RunRecord, solver: Solver[Any], steps: int, full: bool) -> BilevelLightningModule:
        with randomness.seeded(record.seed):
            module, data = self._module(), self._data(record.seed)
            module.solver = solver
            options = {"devices": 1, "precision": precision_of(module), "num_sanity_val_steps": 0, **self.options}
            callbacks = copy.deepcopy(options.pop("callbacks", None) or []) if full else [Rehearsal()]
            options["callbacks"] = [Recorder(record, steps, self.bar), ReportCallback(enabled=False), *callbacks]
            options.update({"logger": self._logger(record)} if full else {"limit_val_batches": 0})
            trainer = Trainer(max_steps=steps, default_root_dir=self.folder / "runs", **{**SILENT, **options})
            try:
                trainer.fit(module, data, self.val_dataloaders)
                if full and trainer.enable_validation and trainer.val_dataloaders is not None:
                    trainer.validate(module, trainer.val_dataloaders, verbose=False)
            except DivergenceError:
                record.diverged = True
        self.bar.update(steps - record.steps)
        return module

    def _module(self) -> BilevelLightningModule:
        if isinstance(self.problem, BilevelLightningModule):
            return copy.deepcopy(self.problem)
        module = self.problem() if callable(self.problem) else self.problem
        if not isinstance(module, BilevelLightningModule):
            raise SetupError(f"`problem` got {module!r}. Pass a BilevelLightningModule, or a function that builds one.")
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
        logger = TensorBoardLogger(self.folder / "tensorboard", _slug(record.name), f"seed_{record.seed}")
        shutil.rmtree(logger.log_dir, ignore_errors=True)  # What an interrupted or outdated run left.
        return logger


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
