"""A table from a file in any format that is read, or from memory."""

import io
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch

from lightning_bilevel.errors import SetupError, quoted
from lightning_bilevel.labels.cleaning.delimited import read_delimited
from lightning_bilevel.labels.cleaning.extras import library
from lightning_bilevel.labels.cleaning.json_lines import is_json, read_json_lines
from lightning_bilevel.labels.cleaning.table import Changes, Table, of_frame
from lightning_bilevel.labels.cleaning.text_files import read_text
from lightning_bilevel.labels.cleaning.workbooks import read_workbook

_UNREAD = {
    b"\xd0\xcf\x11\xe0": "an Excel workbook in the old format, or one with a password. Save it as .xlsx",
    b"BZh9": "compressed by bzip2. Unpack it",
    b"\xfd7zXZ": "compressed by xz. Unpack it",
    b"ARROW1": "an Arrow file. Save it as Parquet",
    b"\x93NUMPY": "a NumPy array. Load it, and call `clean(array, labels)` from Python",
}


def read_table(path: Path, label: str | None, encoding: str | None = None, header: bool | None = None) -> Table:
    """The format is told by the content, whatever the file is called."""
    with path.open("rb") as stream:
        start = stream.read(8)
    for mark, kind in _UNREAD.items():
        if start.startswith(mark):
            raise SetupError(f"{path} is {kind}.")
    if start.startswith(b"PK\x03\x04"):
        return read_workbook(path, label, header)
    if start.startswith(b"PAR1"):
        return _read_parquet(path, label)
    text = read_text(path, encoding)
    return read_json_lines(str(path), text, label) if is_json(text) else read_delimited(str(path), text, label, header)


def in_memory(data: Any, label: Any, name: str) -> Table:
    """`data` is a DataFrame, a Series or an array. `label` is a column's name, or the labels."""
    is_name = label is None or isinstance(label, str | int | np.integer)
    if not isinstance(data, pd.DataFrame):
        if is_name:
            raise SetupError(f"{name} is no DataFrame or path, so pass its labels as an array beside it.")
        data = _as_frame(data, name, label.index if isinstance(label, pd.Series) else None)
    if is_name:
        table = of_frame(name, data, None if label is None else str(label))
        return table._replace(rewrite=partial(_rewrite_frame, data, table.label))
    labels = _as_labels(label, data)
    title = next(title for n in range(len(data.columns) + 1) if (title := "label" + "_" * n) not in data.columns)
    return in_memory(pd.concat([data, labels.rename(title)], axis=1), title, name)


def _as_frame(data: Any, name: str, index: Any) -> pd.DataFrame:
    if isinstance(data, pd.Series):
        return data.to_frame()
    if isinstance(data, list | tuple) and all(isinstance(item, str) for item in data):
        return pd.DataFrame({"text": data}, index=index if index is None or len(index) == len(data) else None)
    try:
        array = _as_array(data.toarray() if hasattr(data, "toarray") else data)
        array = array.reshape(len(array), -1)
    except (TypeError, ValueError) as error:
        raise SetupError(f"{name} got {quoted(data)}. Pass a path, a DataFrame or an array of features.") from error
    index = index if index is None or len(index) == len(array) else None
    if array.dtype.kind in "fiub" and array.shape[1] > 1:  # One column of vectors, which is quick at any width.
        return pd.DataFrame({"features": list(array)}, index=index)
    return pd.DataFrame(array, index=index).infer_objects()


def _as_array(values: Any) -> Any:
    if torch.is_tensor(values):
        values = (values.float() if values.dtype == torch.bfloat16 else values).detach().cpu()
    return np.asarray(values)


def _as_labels(label: Any, frame: pd.DataFrame) -> "pd.Series[Any]":
    """By position, unless they are a Series with the frame's own index in another order."""
    if not isinstance(label, pd.Series):
        values: Any = label if isinstance(label, list | pd.Categorical) else _as_array(label)
        if getattr(values, "ndim", 1) != 1:
            if values.ndim != 2 or values.shape[1] != 1:
                raise SetupError(
                    f"`label` has the shape {values.shape}. Pass one class for each row: multi-label data cannot be "
                    "judged, and one-hot labels need an `argmax(1)`."
                )
            values = values[:, 0]
        label = pd.Series(values)
    elif label.index.is_unique and frame.index.is_unique and frame.index.isin(label.index).all():
        label = label if isinstance(label.index, pd.RangeIndex) else label.loc[frame.index]
    if len(label) != len(frame):
        raise SetupError(f"There are {len(label):,} labels for {len(frame):,} rows.")
    labels: pd.Series[Any] = label.set_axis(frame.index)
    return labels


def _rewrite_frame(frame: pd.DataFrame, column: int, changes: Changes) -> pd.DataFrame:
    copy, labels = frame.copy(), frame.iloc[:, column]
    if new := {change for change in changes.values() if isinstance(change, str)}:
        is_category = isinstance(labels.dtype, pd.CategoricalDtype)
        wider = labels.cat.add_categories(new - set(labels.cat.categories)) if is_category else labels.astype(object)
        copy.isetitem(column, wider)
    for row, change in changes.items():
        if change is not None:
            copy.iloc[row, column] = labels.iloc[change] if isinstance(change, int) else change
    return copy[[changes.get(row, row) is not None for row in range(len(copy))]]


def _read_parquet(path: Path, label: str | None) -> Table:
    arrow = library("pyarrow")
    try:
        frame = pd.read_parquet(path)
    except (arrow.ArrowException, OSError, ValueError) as error:
        raise SetupError(f"{path} cannot be read as Parquet: {error}") from error
    table = of_frame(str(path), frame, label)
    return table._replace(rewrite=partial(_rewrite_parquet, path, table.header[table.label]))


def _rewrite_parquet(path: Path, label: str, changes: Changes) -> bytes:
    """Through Arrow, so that every column keeps its type."""
    arrow, parquet = library("pyarrow"), library("pyarrow.parquet")
    table = parquet.read_table(path)
    place, values = table.schema.get_field_index(label), table[label].to_pylist()
    new = [changes.get(row, row) for row in range(len(table))]
    labels = [values[change] if isinstance(change, int) else change for change in new]
    kind = table.schema.field(place).type
    if any(isinstance(change, str) for change in new):
        labels = [None if label is None else str(label) for label in labels]
        column = arrow.array(labels).cast(kind)
    else:
        column = table[label].take([row if change is None else change for row, change in enumerate(new)])
    table = table.set_column(place, table.schema.field(place), column).filter([one is not None for one in new])
    parquet.write_table(table, stream := io.BytesIO())
    return stream.getvalue()
