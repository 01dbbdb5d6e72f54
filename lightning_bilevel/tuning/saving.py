"""A tuning in the loggers, as a CSV file and as a plot."""

import io
import logging
import math
import textwrap
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from numbers import Real
from typing import Any

import numpy as np
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.loggers import TensorBoardLogger
from PIL import Image

from lightning_bilevel.data.csv_files import write_csv
from lightning_bilevel.ordinary.paths import defaults
from lightning_bilevel.training.packages import is_a
from lightning_bilevel.tuning.folder import PLOT, TABLE, Folder
from lightning_bilevel.tuning.history import Record, StudyHistory
from lightning_bilevel.tuning.job import Job
from lightning_bilevel.tuning.result import Training, Tuning, most_changed, names_in, number_of
from lightning_bilevel.tuning.trial import flatten

log = logging.getLogger(__name__)

_LINES = 8


class Logs:
    """The tuning is one run of each logger, and each training is another. `option` is the Trainer's `logger`."""

    def __init__(self, option: Any, folder: str) -> None:
        self.folder, self._is_default = folder, option is None or option is True
        given = [] if self._is_default or not option else list(option) if isinstance(option, list | tuple) else [option]
        self._unused = [_shallow(logger) for logger in given]
        self.loggers = [TensorBoardLogger(folder, "", "", default_hp_metric=False)] if self._is_default else given

    @contextmanager
    def run(self, record: Record, job: Job, callbacks: list[Callback]) -> Iterator[dict[str, Any]]:
        """The Trainer's options for one training, whose values become its hyperparameters."""
        root = f"{self.folder}/{record.name}"
        if self._is_default:
            loggers = [TensorBoardLogger(root, "", "", default_hp_metric=False)]
        else:
            loggers = [
                self._another_run(*pair, record.name, job) for pair in zip(self.loggers, self._unused, strict=True)
            ]
        callbacks.append(_Hyperparameters(record.params, job.factory))
        try:
            yield {"default_root_dir": root, "logger": loggers or False}
        finally:
            for logger in (logger for logger in loggers if is_a(logger, "WandbLogger")):
                logger.experiment.finish()  # Or the next one would join this run.

    def _another_run(self, logger: Any, unused: Any, name: str, job: Job) -> Any:
        """A logger that writes to a folder gets a version of its own. Any other makes its run at its first use."""
        if not is_a(logger, "TensorBoardLogger", "CSVLogger"):
            return _shallow(unused)
        version = job.runner.ranks.on_first(lambda: logger.version)
        run = f"{version if isinstance(version, str) else f'version_{version}'}_{name}".lstrip("_")
        given = {
            key: getattr(logger, key, getattr(logger, f"_{key}", usual))
            for key, usual in defaults(type(logger)).items()
        }
        return type(logger)(**given | {"version": run})

    def add(self, record: Record, history: StudyHistory) -> None:
        """A finished training, with the number of them as the step."""
        figures: dict[str, Any] = {"upper_loss": record.upper_loss, "monitored": record.monitored}
        if best := history.best:
            figures |= {"best_upper_loss": best.upper_loss, "best_monitored": best.monitored}
        figures |= {f"x/{name}": value for name, value in (record.params | record.learned).items()}
        finite = {f"tune/{name}": float(f) for name, f in figures.items() if isinstance(f, Real) and math.isfinite(f)}
        for logger in self.loggers:
            if not is_a(logger, "WandbLogger"):  # It has one run at a time.
                logger.log_metrics(finite, len(history))
                logger.save()


class _Hyperparameters(Callback):
    def __init__(self, params: dict[str, Any], factory: Any) -> None:
        self.params, self.factory = params, factory

    def on_fit_start(self, trainer: Trainer, pl_module: Any) -> None:
        own = {value.name: value.read(pl_module) for value in self.factory.learned}
        learned = flatten(pl_module.upper_values() if self.factory.is_bilevel else own) if trainer.loggers else {}
        for logger in trainer.loggers:
            logger.log_hyperparams(self.params | learned)


def _shallow(logger: Any) -> Any:
    """Not `copy.copy`, for which some loggers start their run."""
    vars(twin := object.__new__(type(logger))).update(vars(logger))
    return twin


def save(result: Tuning, logs: Logs) -> None:
    log.info("%s", result)
    try:
        _write_files(result, Folder(result.folder), logs.loggers)
    except OSError as error:
        log.warning("The table and the plot could not be written: %s. The result is whole.", error)
    for logger in logs.loggers:
        logger.finalize("success")


def _write_files(result: Tuning, folder: Folder, loggers: Sequence[Any]) -> None:
    names, text, monitored = names_in(result.trainings), io.StringIO(), [result.monitor] if result.monitor else []
    rows = (
        (
            one.number,
            one.outcome,
            one.upper_loss,
            *(one.score for _ in monitored),
            *(_cell(one.values.get(n)) for n in names),
        )
        for one in result.trainings
    )
    write_csv(text, ["training", "outcome", "upper_loss", *monitored, *names], rows)
    folder.write(TABLE, text.getvalue().encode("utf-8", "backslashreplace"))
    folder.write(PLOT, picture := _plot(result.trainings, result.best, result.monitor or "upper loss"))
    for logger in (logger for logger in loggers if is_a(logger, "TensorBoardLogger")):
        step, pixels = len(result.trainings), np.array(Image.open(io.BytesIO(picture)).convert("RGB"))
        # Indented, so that Markdown shows it as it is.
        logger.experiment.add_text("tune/summary", textwrap.indent(result.summary(), "    "), step)
        logger.experiment.add_image("tune/plot", pixels, step, dataformats="HWC")
        logger.experiment.flush()


def _cell(value: Any) -> Any:
    return value if value is None or isinstance(value, int | float | str) else repr(value)


def _plot(trainings: Sequence[Training], best: int, score: str) -> bytes:
    """f against the trainings, and beside it f against a single value or else the values against the trainings."""
    from matplotlib.figure import Figure  # Slow to import, and needed only here.

    figure = Figure(figsize=(10, 3.8))
    figure.subplots_adjust(left=0.08, right=0.98, bottom=0.14, top=0.95, wspace=0.25)
    left, right = figure.subplots(1, 2)
    numbers, losses = np.array([one.number for one in trainings]), np.array([one.search_score for one in trainings])
    _draw_losses(left, numbers, losses, best, "training", score)
    left.set_xticks(numbers[:: 1 + len(numbers) // 12])
    left.legend(markerscale=0.6)
    names = [name for name in most_changed(trainings, _LINES) if math.isfinite(number_of(trainings[-1], name))]
    values = np.array([[number_of(training, name) for training in trainings] for name in names])
    if len(names) == 1:
        _draw_losses(right, values[0], losses, best, names[0], score)
        for number, value, loss in zip(numbers, values[0], losses, strict=True):
            if math.isfinite(loss):
                right.annotate(str(number), (value, loss), xytext=(4, 4), textcoords="offset points", fontsize=8)
        _scale(right.xaxis, values)
    elif names:
        lines = [right.plot(numbers, row, marker=".")[0] for row in values]
        legend = right.legend(lines, ["-"] * len(names), fontsize=8)
        for label, name in zip(legend.get_texts(), names, strict=True):
            label.set(text=name, parse_math=False)
        right.axvline(numbers[best], color="grey", linestyle=":")
        right.set(xlabel="training", ylabel="value", xticks=left.get_xticks())
        _scale(right.yaxis, values)
    stream = io.BytesIO()
    figure.savefig(stream, format="png", dpi=90)
    return stream.getvalue()


def _draw_losses(axes: Any, places: Any, losses: Any, best: int, label: str, score: str) -> None:
    finite = np.isfinite(losses)
    axes.plot(places[finite], losses[finite], "o")
    axes.plot(places[best], losses[best], "*", markersize=14, label="kept")
    if not finite.all():
        top = axes.get_xaxis_transform()
        axes.plot(places[~finite], np.ones((~finite).sum()), "kX", transform=top, clip_on=False, label="diverged")
    axes.set_xlabel(label, parse_math=False)
    axes.set_ylabel(score, parse_math=False)
    axes.grid(alpha=0.3)
    _scale(axes.yaxis, losses)


def _scale(axis: Any, values: Any) -> None:
    from matplotlib import ticker

    values = values[np.isfinite(values)]
    if len(values) and values.min() > 0 and values.max() > 20 * values.min():
        axis.axes.set(**{f"{axis.axis_name}scale": "log"})
        axis.set_major_formatter("{x:g}")  # Powers of ten would start the typesetter, which takes longer than the rest.
        axis.set_minor_locator(ticker.NullLocator())
