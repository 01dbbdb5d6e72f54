"""`clean`."""

import logging
import os
import uuid
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch

from lightning_bilevel import bars, files
from lightning_bilevel.data.cache import home
from lightning_bilevel.errors import SetupError, check_choice, check_count, quoted
from lightning_bilevel.labels.cleaning.correcting import local
from lightning_bilevel.labels.cleaning.decisions import Decisions
from lightning_bilevel.labels.cleaning.features import Features
from lightning_bilevel.labels.cleaning.findings import Findings
from lightning_bilevel.labels.cleaning.result import Cleaning
from lightning_bilevel.labels.cleaning.samples import Samples
from lightning_bilevel.labels.cleaning.sources import from_folders, from_tables
from lightning_bilevel.labels.cleaning.table import Table
from lightning_bilevel.labels.cleaning.table_files import in_memory, read_table
from lightning_bilevel.labels.cleaning.trial import Trial, try_cleaning
from lightning_bilevel.labels.reweighting.cross_fitting import CrossFit, Rows
from lightning_bilevel.labels.reweighting.heads import ROUNDS

log = logging.getLogger(__name__)


def clean(
    data: Any,
    label: Any = None,
    *,
    trusted: Any = None,
    output: files.Location | None = None,
    ignore: Sequence[str] = (),
    model: files.Location | None = None,
    image_size: int | None = None,
    encoding: str | None = None,
    header: bool | None = None,
    seed: int = 0,
    progress_bar: bool | None = None,
) -> Cleaning:
    """Find the wrong labels, and measure whether leaving them out helps. It writes no result unless asked to.

    Args:
        data: A DataFrame, an array of features, a list of texts, a table's file, or a folder of class folders.
        label: The name of a column, or an array of labels. None looks for a column called label, class, target or
            category. In a file without a header it is the column's number.
        trusted: More samples, whose labels are right: in the form of `data`, or as `(features, labels)`. Or else the
            decisions of a review of these data, or a mask of the rows whose labels are right.
        output: A folder for suspects.csv and the page suspects.html, as `Cleaning.save` writes them.
        ignore: Columns that are no features.
        model: The frozen encoder of images or text: a name in timm or on Hugging Face, or a folder.
        image_size: The side that it sees. None means about 96 for small images, and else 224.
        encoding: Of a file that is neither Unicode nor Windows-1252.
        header: Whether a file has one. None tells by its first row.
        seed: Decides the folds.
        progress_bar: None draws one only on a terminal or in a notebook, and False never.

    Example:
        >>> sizes = pd.DataFrame({"size": [0.1 * (row % 7) + row // 20 * 5 for row in range(40)]})
        >>> found = clean(sizes, ["small"] * 19 + ["large"] * 21)
        >>> found.table.query("suspect").suggested_label.to_dict()
        {19: 'small'}
    """
    check_count("seed", seed, at_least=0)
    check_choice("header", header, (None, False, True))
    size = None if image_size is None else check_count("image_size", image_size)
    if output is not None:
        _check_writable(files.located(output))
    given, data, trusted = data, _resolved(data), _resolved(trusted)
    encoder = _encoder(model) if model else None
    review = Decisions.read(trusted) if Decisions.recognises(trusted) else trusted if _is_mask(trusted) else None
    ignore, trusted = [ignore] if isinstance(ignore, str) else ignore, trusted if review is None else None
    with bars.hidden(progress_bar is False):
        if isinstance(data, Path) and data.is_dir():
            foreign = {"label": label, "ignore": ignore or None, "encoding": encoding, "no_header": header}
            _check_folder(data, trusted, foreign)
            samples = from_folders(data, trusted, encoder, size)
        else:
            read = partial(_table, encoding=encoding, header=header)
            table = read(data, label, "`data`")
            extra = None if trusted is None else _trusted_table(read, trusted, data, table)
            folders = [path.parent for path in (data, trusted) if isinstance(path, Path)]
            samples = from_tables(table, extra, ignore, Features(encoder, size, [*folders, Path()]))
        shown = partial(files.origin_of, copy=data, source=given) if isinstance(data, Path) else str
        findings = _judge(samples, _decided(review, samples), seed, progress_bar)
    result = Cleaning.of(findings, data.resolve().name if isinstance(data, Path) else "the data", shown)
    log.info("%s", result)
    if output is not None:
        result.save(output)
    return result


def _judge(samples: Samples, decided: dict[Any, str | None], seed: int, show: bool | None) -> Findings:
    """A decided row is trusted with its new label, or left out."""
    classes = list(dict.fromkeys([*samples.classes, *filter(None, decided.values())]))
    numbers, own = {name: number for number, name in enumerate(classes)}, len(samples.keys)
    labels, trusted = samples.labels.clone(), torch.arange(len(samples.labels)) >= own
    first, used = labels.masked_fill(trusted, -1), torch.ones_like(trusted)
    for place, key in ((place, key) for place, key in enumerate(samples.keys) if key in decided):
        trusted[place], used[place] = True, (new := decided[key]) is not None
        labels[place] = labels[place] if new is None else numbers[new]
    if trusted.all():
        raise SetupError("Every label is trusted or decided, so there is none left to judge.")
    rows = Rows.of(samples.features, labels, trusted, first)
    with bars.progress(show, desc="Judging", total=3 * ROUNDS, unit="round") as bar:
        verdicts = CrossFit(rows.part(used), samples.tabular, seed, bar.update).verdicts()
        trial = Trial(False, "With no suspect, there is nothing to clean.")
        if verdicts.flagged.any():
            trial = try_cleaning(rows.part(used), samples.tabular, seed, bar.update)
        bar.total = bar.n
    judged = (~trusted).nonzero()[:, 0]
    return Findings(samples._replace(classes=classes), judged, verdicts, trial, decided, rows.copies[:own])


def _decided(review: Any, samples: Samples) -> dict[Any, str | None]:
    labels = {key: samples.classes[label] for key, label in zip(samples.keys, samples.labels.tolist(), strict=False)}
    if isinstance(review, Decisions):
        return review.on(samples.digest, labels, samples.classes)
    if review is not None and (samples.table is None or len(review) != len(samples.table.index)):
        raise SetupError("`trusted` is a mask, so it needs one entry for each row of a table.")
    marked = () if review is None else np.flatnonzero(np.asarray(review)).tolist()
    return {row: labels[row] for row in marked if row in labels}


def _resolved(given: Any) -> Any:
    return local(given) if isinstance(given, str | os.PathLike) else given


def _encoder(model: files.Location) -> str:
    return str(files.local_copy(model, home()) if files.is_url(model) else os.path.expanduser(model))


def _is_mask(given: Any) -> bool:
    is_array = isinstance(given, np.ndarray | pd.Series | torch.Tensor | list)
    return is_array and np.ndim(given) == 1 and np.asarray(given).dtype == bool


def _table(data: Any, label: Any, name: str, encoding: str | None, header: bool | None) -> Table:
    if not isinstance(data, Path):
        return in_memory(data, label, name)
    if not (label is None or isinstance(label, str | int)):
        raise SetupError(f"For the file {data}, `label` must name a column. For an array of labels, pass a DataFrame.")
    return read_table(data, None if label is None else str(label), encoding, header)


def _trusted_table(read: Callable[[Any, Any, str], Table], trusted: Any, data: Any, table: Table) -> Table:
    if isinstance(trusted, Path) and (trusted.is_dir() or (isinstance(data, Path) and trusted.samefile(data))):
        raise SetupError(f"--trusted got {trusted}. Pass a file like {table.name}, with other samples.")
    if isinstance(trusted, tuple) and len(trusted) == 2:
        return read(*trusted, "`trusted`")
    return read(trusted, table.header[table.label], "`trusted`")


def _check_folder(folder: Path, trusted: Any, foreign: dict[str, Any]) -> None:
    if given := [name for name, option in foreign.items() if option is not None]:
        raise SetupError(f"--{given[0]} does not apply to {folder}, which is a folder.")
    if trusted is not None and not (isinstance(trusted, Path) and trusted.is_dir() and not trusted.samefile(folder)):
        raise SetupError(
            f"--trusted got {quoted(trusted)}. Pass a folder like {folder}, with other samples, or decisions."
        )


def _check_writable(folder: files.Location) -> None:
    try:
        files.opened(probe := files.located(folder, f".suspects-{uuid.uuid4().hex}"), "xb").close()
        files.remove(probe)
    except OSError as error:
        why = error.strerror or error
        raise SetupError(f"Nothing can be written in {folder} ({why}). Pass another --output.") from error
