"""The most suspect samples, as a table and as a picture."""

from itertools import count
from typing import Any

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from lightning_bilevel import files
from lightning_bilevel.data.csv_files import write_csv
from lightning_bilevel.data.streams import fetch
from lightning_bilevel.labels.noisy import NoisyLabelDataModule

_ROWS, _COLUMNS = 4, 8


def free_paths(folder: files.Location, *suffixes: str) -> list[Any]:
    """An earlier file, which may hold a user's notes, stays."""
    stems = (f"suspects{f'-v{number}' if number else ''}" for number in count())
    choices = ([files.located(folder, stem + suffix) for suffix in suffixes] for stem in stems)
    return next(paths for paths in choices if not any(map(files.exists, paths)))


def write_suspects(module: Any, data: NoisyLabelDataModule, folder: str) -> Any:
    """Every training sample, the most suspect first."""
    (path,) = free_paths(folder, ".csv")
    order = module.weights.argsort(stable=True)
    columns = (order, module.given_labels[order], module.weights[order], module.suggested_labels[order])
    rows = (
        (
            row if data.paths is None else str(data.paths[row]),
            data.class_name(label),
            float(f"{weight:.4g}"),
            data.class_name(other),
        )
        for row, label, weight, other in zip(*(column.tolist() for column in columns), strict=True)
    )
    with files.opened(path, "x") as stream:
        write_csv(stream, ("path", "label", "weight", "suggested_label"), rows)
    return path


def draw_suspects(module: Any, data: NoisyLabelDataModule) -> NDArray[np.uint8] | None:
    """A grid of RGB pixels, or None if the inputs are not images."""
    from matplotlib.backends.backend_agg import FigureCanvasAgg  # Slow to import, and needed only here.
    from matplotlib.figure import Figure

    rows = module.weights.argsort(stable=True)[: _ROWS * _COLUMNS].cpu()
    images = fetch(data.lower, rows)[0]
    if not isinstance(images, Tensor) or images.ndim != 4 or images.shape[1] not in (1, 3):
        return None
    images = images.float().cpu()
    low, high = images.amin((0, 2, 3), keepdim=True), images.amax((0, 2, 3), keepdim=True)
    images = ((images - low) / (high - low).clamp_min(1e-12)).expand(-1, 3, -1, -1).permute(0, 2, 3, 1)
    figure = Figure(figsize=(1.4 * _COLUMNS, 1.75 * _ROWS), layout="constrained")
    for place, (row, image) in enumerate(zip(rows.tolist(), images, strict=True), 1):
        given, suggested = (
            data.class_name(int(labels[row])) for labels in (module.given_labels, module.suggested_labels)
        )
        axes = figure.add_subplot(_ROWS, _COLUMNS, place)
        axes.imshow(image.numpy())
        axes.set_title(f"labelled {given:.14}\nlooks like {suggested:.14}", fontsize=8, parse_math=False)
        axes.set_axis_off()
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return np.array(canvas.buffer_rgba())[..., :3]
