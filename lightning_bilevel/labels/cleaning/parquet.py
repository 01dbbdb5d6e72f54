"""A Parquet file. It is changed through Arrow, so that it keeps its own schema and metadata."""

import json
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from lightning_bilevel.errors import SetupError, listing, quoted
from lightning_bilevel.labels.cleaning.extras import library
from lightning_bilevel.labels.cleaning.header import of_frame
from lightning_bilevel.labels.cleaning.table import Changes, Table, taken

_CODECS = {"UNCOMPRESSED": "NONE", "LZ4_RAW": "LZ4", "UNKNOWN": "SNAPPY"}
"""From the reader's names to the writer's."""
_UNITS = ("us", "ns")
"""Spark's INT96 timestamps fit no Arrow type: microseconds cut their digits, and nanoseconds their years."""


def read_parquet(path: Path, label: str | None) -> Table:
    try:
        frame = pd.read_parquet(library("pyarrow").BufferReader(path.read_bytes()))
    except (library("pyarrow").ArrowException, OSError, ValueError) as error:
        raise SetupError(f"{path} cannot be read as Parquet: {error}") from error
    return of_frame(str(path), frame, label, partial(_write, path, frame.index))


def _write(path: Path, index: "pd.Index[Any]", label: str, changes: Changes, target: Path) -> None:
    parquet = library("pyarrow.parquet")
    stored = parquet.read_metadata(path)
    columns = [stored.row_group(0).column(place) for place in range(stored.num_columns)]
    units = _UNITS if (int96 := any(column.physical_type == "INT96" for column in columns)) else _UNITS[:1]

    def read(file: Path, unit: str) -> Any:
        with parquet.ParquetFile(file, coerce_int96_timestamp_unit=unit) as source:
            return source.read()

    wanted, own = [_changed(read(path, unit), index, label, changes) for unit in units], dict(stored.metadata or {})
    options = {
        "store_schema": own.pop(b"ARROW:schema", None) is not None,
        "compression": _CODECS.get(columns[0].compression, columns[0].compression),
        "use_deprecated_int96_timestamps": int96,
        "use_compliant_nested_type": not any(".list.item" in column.path_in_schema for column in columns),
    }
    for table in wanted:
        with parquet.ParquetWriter(target, table.schema, **options) as writer:
            writer.write_table(table, stored.row_group(0).num_rows or None)
            writer.add_key_value_metadata(own | (table.schema.metadata or {}))
        copies = zip(wanted, (read(target, unit) for unit in units), strict=True)
        lost = {name for one, copy in copies for name in one.column_names if not _same(one[name], copy[name])}
        if not lost:
            return
    raise SetupError(
        f"No copy was written, since the columns {listing(sorted(lost))} of {path} would not stay as they are. Apply "
        "the decisions, by their `row`, with the program that wrote it."
    )


def _same(first: Any, second: Any) -> bool:
    """To Arrow, a NaN differs from itself."""
    return bool(first.type == second.type and (first == second or repr(first.to_pylist()) == repr(second.to_pylist())))


def _changed(table: Any, index: "pd.Index[Any]", label: str, changes: Changes) -> Any:
    arrow, field = library("pyarrow"), table.field(label)
    kept, sources, new = taken(len(table), changes)
    try:
        labels = arrow.chunked_array([*table[label].chunks, *([arrow.array(new).cast(field.type)] if new else [])])
    except arrow.ArrowException as error:
        raise SetupError(f"The column {quoted(label)} holds {field.type}, so it cannot take {listing(new)}.") from error
    holds_ids = index.name is not None or not index.equals(pd.RangeIndex(len(table)))
    if isinstance(index, pd.RangeIndex) and holds_ids and len(kept) < len(table):
        table = _with_index(table, index)
    return table.take(kept).set_column(table.column_names.index(label), field, labels.take(sources))


def _with_index(table: Any, index: pd.RangeIndex) -> Any:
    """pandas keeps consecutive ids in the metadata alone. Once they have gaps, they need a column."""
    name = "__index_level_0__" if index.name in (None, *table.column_names) else str(index.name)
    described = table.schema.pandas_metadata | {"index_columns": [name]}
    types = {"pandas_type": "int64", "numpy_type": "int64", "metadata": None}
    described["columns"].append({"name": index.name, "field_name": name, **types})
    metadata = table.schema.metadata | {b"pandas": json.dumps(described).encode()}
    return table.append_column(name, [index.to_numpy()]).replace_schema_metadata(metadata)
