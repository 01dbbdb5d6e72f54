"""A tuning as a CSV file, as a plot, and in the loggers."""

import io
import math
import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
from lightning.pytorch.loggers import Logger, TensorBoardLogger
from PIL import Image

from lightning_bilevel.data.csv_files import write_csv
from lightning_bilevel.tuning.folder import Folder
from lightning_bilevel.tuning.result import Tuning, liveliest, names_in, number_of
from lightning_bilevel.tuning.training import Training

_LINES = 8


def log_training(loggers: Sequence[Logger], trainings: Sequence[Training], best: int) -> None:
    """The latest training, with its number as the step."""
    latest = trainings[-1]
    figures = {"upper_loss": latest.upper_loss, "best_upper_loss": trainings[best].upper_loss}
    figures |= (
        {} if latest.monitored is None else {"monitored": latest.monitored, "best_monitored": trainings[best].score}
    )
    figures |= {f"x/{name}": number_of(latest, name) for name in latest.values}
    for logger in loggers:
        logger.log_metrics({f"tune/{name}": f for name, f in figures.items() if math.isfinite(f)}, len(trainings))
        logger.save()


def publish(result: Tuning, folder: Folder, loggers: Sequence[Logger]) -> None:
    names, text = names_in(result.trainings), io.StringIO()
    monitored = [result.monitor] if result.monitor else []
    rows = (
        (
            number,
            training.outcome,
            training.upper_loss,
            *[training.score] * len(monitored),
            *(_cell(training.values.get(name)) for name in names),
        )
        for number, training in enumerate(result.trainings, 1)
    )
    write_csv(text, ["training", "outcome", "upper_loss", *monitored, *names], rows)
    folder.write("trainings.csv", text.getvalue().encode("utf-8", "backslashreplace"))
    picture = _plot(result.trainings, result.best, result.monitor or "upper loss")
    folder.write("tuning.png", picture)
    for logger in loggers:
        if isinstance(logger, TensorBoardLogger):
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
    numbers, losses = np.arange(1, len(trainings) + 1), np.array([training.score for training in trainings])
    _draw_losses(left, numbers, losses, best, "training", score)
    left.set_xticks(numbers[:: 1 + len(numbers) // 12])
    left.legend(markerscale=0.6)
    names = [name for name in liveliest(trainings, _LINES) if math.isfinite(number_of(trainings[-1], name))]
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
        right.axvline(best + 1, color="grey", linestyle=":")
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
