"""`clean`."""

import logging
import os
import uuid
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any, cast

import numpy as np
import pandas as pd
import torch

from lightning_bilevel import bars, files
from lightning_bilevel.data.class_names import find
from lightning_bilevel.errors import SetupError, check_choice, check_count, quoted
from lightning_bilevel.gain import Gain
from lightning_bilevel.labels.cleaning.decisions import Decided, Decisions
from lightning_bilevel.labels.cleaning.features import Features
from lightning_bilevel.labels.cleaning.findings import Findings
from lightning_bilevel.labels.cleaning.frames import aligned, in_memory, is_name
from lightning_bilevel.labels.cleaning.image_folder import ImageFolder
from lightning_bilevel.labels.cleaning.result import Cleaning
from lightning_bilevel.labels.cleaning.samples import Samples, from_folders, from_tables
from lightning_bilevel.labels.cleaning.table import Table, label_name
from lightning_bilevel.labels.cleaning.table_files import local, read_table
from lightning_bilevel.labels.cleaning.trial import try_cleaning
from lightning_bilevel.labels.reweighting.cross_fitting import CrossFit, Rows
from lightning_bilevel.labels.reweighting.groups import FOLDS, exact_copies
from lightning_bilevel.labels.reweighting.heads import ROUNDS

log = logging.getLogger(__name__)


def clean(
    data: Any,
    label: Any = None,
    *,
    trusted: Any = None,
    groups: Any = None,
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
        groups: The name of a column, or an array, with each row's patient, recording or the like. The rows of one
            group share a fold, as near copies do by themselves, so that they cannot vouch for each other.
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
    source, data, trusted = data, _resolved(data), _resolved(trusted)
    encoder = str(local(model) if files.is_url(model) else os.path.expanduser(model)) if model else None
    review = Decisions.read(trusted) if Decisions.recognises(trusted) else trusted if _is_mask(trusted) else None
    ignore, trusted = [ignore] if isinstance(ignore, str) else list(ignore), trusted if review is None else None
    if isinstance(data, Path) and data.is_dir():
        foreign = {"label": label, "ignore": ignore or None, "encoding": encoding, "no_header": header}
        _check_folder(data, trusted, foreign)
        table, extra = cast(Table, ImageFolder(data, source)), None
    else:
        read = partial(_table, encoding=encoding, header=header)
        table = read(data, label, "`data`")
        extra = None if trusted is None else _trusted_table(read, trusted, data, table)
    decided, keys = _decided(review, table), _group_keys(groups, table, extra)
    decided_at = review.saved if isinstance(review, Decisions) else 0
    with bars.hidden(progress_bar is False):
        if isinstance(table, ImageFolder):
            samples = from_folders(table, trusted, encoder, size)
        else:
            folders = [path.parent for path in (data, trusted) if isinstance(path, Path)]
            ignore += [groups] if is_name(groups) else []
            samples = from_tables(table, extra, ignore, Features(encoder, size, [*folders, Path()]))
        result = _judge(samples, keys, decided, decided_at, seed, progress_bar)
    log.info("%s", result)
    if output is not None:
        result.save(output)
    return result


def _judge(samples: Samples, keys: Any, decided: Decided, saved: float, seed: int, show: bool | None) -> Cleaning:
    """A decided row is trusted with its new label, or left out."""
    new = [name for name in dict.fromkeys(decided.values()) if name is not None]
    classes = samples.classes + [name for name in new if find(name, samples.classes) is None]
    numbers, own = {name: find(name, classes) or 0 for name in new}, len(samples.rows)
    labels, trusted = samples.labels.clone(), torch.arange(len(samples.labels)) >= own
    first, used = labels.masked_fill(trusted, -1), torch.ones_like(trusted)
    for place, name in ((place, decided[row]) for place, row in enumerate(samples.rows) if row in decided):
        trusted[place], used[place] = True, name is not None
        labels[place] = labels[place] if name is None else numbers[name]
    if trusted.all():
        raise SetupError("Every label is trusted or decided, so there is none left to judge.")
    groups = None if keys is None else keys.reindex([*samples.rows, *range(-(len(labels) - own), 0)], fill_value=-1)
    rows = Rows.of(samples.features, labels, trusted, first, groups, samples.identifiers)
    with bars.progress(show, desc="Judging", total=3 * ROUNDS, unit="round") as bar:
        verdicts = CrossFit(rows.part(used), samples.tabular, seed, bar.update).verdicts()
        trial = Gain(False, "With no suspect, there is nothing to clean.")
        if verdicts.flagged.any():
            trial = try_cleaning(rows.part(used), samples.tabular, seed, bar.update)
        bar.total = bar.n
    columns = {
        "label": [classes[label] for label in labels[~trusted].tolist()],
        "suggested_label": [classes[label] for label in verdicts.suggested_labels.tolist()],
        "probability_wrong": verdicts.probabilities.numpy(),
        "suspect": verdicts.flagged.numpy(),
    }
    ranked = pd.DataFrame(columns, np.array(samples.rows)[~trusted[:own].numpy()])
    ranked = ranked.take(verdicts.log_odds.argsort(descending=True, stable=True).numpy())
    findings = Findings(samples.table, classes, samples.pictures, ranked, decided, saved)
    return Cleaning.of(findings, pd.Series(exact_copies(samples.features)[:own], samples.rows), str(verdicts), trial)


def _decided(review: Any, table: Table) -> Decided:
    if isinstance(review, Decisions):
        return review.on(table)
    marked = () if review is None else np.flatnonzero(aligned(review, table.index, "trusted")).tolist()
    return {row: table.labels[row] for row in marked if row in table.labels}


def _group_keys(groups: Any, table: Table, trusted: Table | None) -> "pd.Series[int] | None":
    """By row a number for its group, or -1 for none. The rows of a trusted table count back from -1."""
    if groups is None:
        return None
    if not is_name(groups):
        keys = aligned(groups, table.index, "groups").reset_index(drop=True)
    else:
        keys = table.rows[table.place(groups, "for --groups")]
        if trusted is not None and (place := find(str(groups), trusted.header)) is not None:
            more = trusted.rows.loc[list(trusted.labels), place]
            keys = pd.concat([keys, more.set_axis(range(-len(more), 0))])
    codes, names = pd.factorize(keys.astype(object).map(lambda key: label_name(key) or None))
    if (count := len(names) + int((codes < 0).sum())) < FOLDS:
        raise SetupError(f"`groups` has {count} groups. Cross-validation needs {FOLDS} or more.")
    return pd.Series(codes, keys.index)


def _resolved(given: Any) -> Any:
    return local(given) if isinstance(given, str | os.PathLike) else given


def _is_mask(given: Any) -> bool:
    is_array = isinstance(given, np.ndarray | pd.Series | torch.Tensor | list)
    return is_array and np.ndim(given) == 1 and np.asarray(given).dtype == bool


def _table(data: Any, label: Any, name: str, encoding: str | None, header: bool | None) -> Table:
    if not isinstance(data, Path):
        return in_memory(data, label, name)
    if not (label is None or is_name(label)):
        raise SetupError(f"For the file {data}, `label` must name a column. For an array of labels, pass a DataFrame.")
    return read_table(data, None if label is None else str(label), encoding, header)


def _trusted_table(read: Callable[[Any, Any, str], Table], trusted: Any, data: Any, table: Table) -> Table:
    if isinstance(trusted, Path) and (trusted.is_dir() or (isinstance(data, Path) and trusted.samefile(data))):
        raise SetupError(f"--trusted got {trusted}. Pass a file like {table.name}, with other samples.")
    if isinstance(trusted, tuple) and len(trusted) == 2:
        return read(*trusted, "`trusted`")
    return read(trusted, table.label_column, "`trusted`")


def _check_folder(folder: Path, trusted: Any, foreign: dict[str, Any]) -> None:
    if given := [name for name, option in foreign.items() if option is not None]:
        raise SetupError(f"--{given[0]} does not apply to {folder}, which is a folder.")
    if trusted is not None and not (isinstance(trusted, Path) and trusted.is_dir()):
        raise SetupError(f"--trusted got {quoted(trusted)}. Pass a folder like {folder}, or decisions.")


def _check_writable(folder: files.Location) -> None:
    try:
        files.opened(probe := files.located(folder, f".suspects-{uuid.uuid4().hex}"), "xb").close()
        files.remove(probe)
    except OSError as error:
        why = error.strerror or error
        raise SetupError(f"Nothing can be written in {folder} ({why}). Pass another --output.") from error
