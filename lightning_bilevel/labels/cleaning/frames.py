"""A table from memory: a DataFrame, or features beside labels."""

from typing import Any

import numpy as np
import pandas as pd
import torch

from lightning_bilevel.errors import SetupError, quoted
from lightning_bilevel.labels.cleaning.header import of_frame
from lightning_bilevel.labels.cleaning.table import Table


def is_name(given: Any) -> bool:
    """Of a column, where an array may stand too."""
    return isinstance(given, str | int | np.integer)


def in_memory(data: Any, label: Any, name: str) -> Table:
    """`data` is a DataFrame, a Series or an array. `label` is a column's name, or the labels."""
    if label is None or is_name(label):
        if not isinstance(data, pd.DataFrame):
            raise SetupError(f"{name} is no DataFrame or path, so pass its labels as an array beside it.")
        return of_frame(name, data, None if label is None else str(label))
    frame = pd.DataFrame(data) if isinstance(data, pd.DataFrame | pd.Series) else _as_frame(data, name)
    if isinstance(label, pd.Series) and not isinstance(data, pd.DataFrame | pd.Series) and len(label) == len(frame):
        frame = frame.set_axis(label.index)
    title = next(title for n in range(len(frame.columns) + 1) if (title := "label" + "_" * n) not in frame.columns)
    return of_frame(name, pd.concat([frame, aligned(label, frame.index, "label").rename(title)], axis=1), title)


def aligned(given: Any, index: "pd.Index[Any]", option: str) -> "pd.Series[Any]":
    """One entry for each row: a Series by its index, if that has any of the rows, and anything else by position."""
    if not isinstance(given, pd.Series):
        values = given if isinstance(given, list | pd.Categorical) else _as_array(given)
        if (shape := getattr(values, "shape", (0,)))[1:] not in ((), (1,)):
            raise SetupError(
                f"`{option}` has the shape {shape}. Pass one entry for each row: multi-label data cannot be judged, "
                "and one-hot labels need an `argmax(1)`."
            )
        given = pd.Series(values.ravel() if isinstance(values, np.ndarray) else values)
    elif not given.index.equals(index) and (known := index.isin(given.index)).any():
        if not (known.all() and given.index.is_unique):
            raise SetupError(
                f"`{option}` is a Series, whose index lacks or repeats some rows of the data. Give it their index or, "
                "to match them by position, pass its `.to_numpy()`."
            )
        given = given.loc[index]
    if len(given) != len(index):
        raise SetupError(f"`{option}` has {len(given):,} entries for {len(index):,} rows.")
    return given.set_axis(index)


def _as_frame(data: Any, name: str) -> pd.DataFrame:
    if isinstance(data, list | tuple) and all(isinstance(item, str) for item in data):
        return pd.DataFrame({"text": data})
    try:
        array = _as_array(data.toarray() if hasattr(data, "toarray") else data)
        array = array.reshape(len(array), -1)
    except (TypeError, ValueError) as error:
        raise SetupError(f"{name} got {quoted(data)}. Pass a path, a DataFrame or an array of features.") from error
    if array.dtype.kind in "fiub" and array.shape[1] > 1:  # One column of vectors, which is quick at any width.
        return pd.DataFrame({"features": list(array)})
    return pd.DataFrame(array).infer_objects()


def _as_array(values: Any) -> Any:
    if torch.is_tensor(values):
        values = (values.float() if values.dtype == torch.bfloat16 else values).detach().cpu()
    return np.asarray(values)
