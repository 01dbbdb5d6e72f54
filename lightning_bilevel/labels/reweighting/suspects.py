"""The most suspect samples, as a table and as a picture."""

import io
from collections.abc import Iterable, Sequence
from contextlib import ExitStack, suppress
from typing import Any

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from lightning_bilevel import files
from lightning_bilevel.data.csv_files import write_csv
from lightning_bilevel.data.streams import fetch
from lightning_bilevel.errors import OutputExists
from lightning_bilevel.labels.noisy import NoisyLabelDataModule

_ROWS, _COLUMNS = 4, 8


def save_suspects(
    folder: files.Location, header: Sequence[str], rows: Iterable[Sequence[object]], page: str | None = None
) -> list[Any]:
    """suspects.csv and, if there is a page, suspects.html. An earlier file, which may hold a user's notes, stays."""
    write_csv(table := io.StringIO(), header, rows)
    texts, number = {".csv": table.getvalue()} | ({} if page is None else {".html": page}), 0
    while True:
        paths = [files.located(folder, f"suspects{f'-v{number}' if number else ''}{suffix}") for suffix in texts]
        with suppress(OutputExists):
            with ExitStack() as stack:  # All names are checked, and all drafts whole, before any gets its name.
                drafts = [stack.enter_context(files.creating(path)) for path in paths]
                for draft, text in zip(drafts, texts.values(), strict=True):
                    draft.write_bytes(text.encode(errors="backslashreplace"))
            return paths
        number += 1


def write_suspects(module: Any, data: NoisyLabelDataModule, folder: str) -> Any:
    """Every training sample, the most suspect first."""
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
    return save_suspects(folder, ("path", "label", "weight", "suggested_label"), rows)[0]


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
