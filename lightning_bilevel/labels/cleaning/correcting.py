"""`correct`: a copy of the data with a review's decisions applied."""

import logging
import os
from collections import Counter
from typing import Any

import pandas as pd

from lightning_bilevel import files
from lightning_bilevel.errors import SetupError, listing
from lightning_bilevel.labels.cleaning import cells
from lightning_bilevel.labels.cleaning.decisions import Decisions
from lightning_bilevel.labels.cleaning.frames import in_memory
from lightning_bilevel.labels.cleaning.image_folder import ImageFolder
from lightning_bilevel.labels.cleaning.table import Changes, Table, changed_frame, label_name
from lightning_bilevel.labels.cleaning.table_files import local, read_table

log = logging.getLogger(__name__)


def correct(
    data: Any,
    decisions: Any,
    output: files.Location | None = None,
    *,
    encoding: str | None = None,
    header: bool | None = None,
) -> Any:
    """A corrected copy of the data, in their own format. It changes nothing else, and overwrites nothing.

    Args:
        data: What `clean` was given: a file, a folder of class folders, or a DataFrame with its labels in a column.
        decisions: The page's decisions.csv, or a DataFrame such as `Cleaning.decisions()` gives. Decisions that were
            made on other data are refused.
        output: The new file or folder. A DataFrame needs none.
        encoding: As for `clean`.
        header: As for `clean`.

    Returns:
        `output`, or the new DataFrame.
    """
    decided = Decisions.read(decisions if isinstance(decisions, pd.DataFrame) else local(decisions))
    if isinstance(data, pd.DataFrame):
        if output is not None:
            raise SetupError("A corrected DataFrame is returned, so leave out `output` and save it as you like.")
        if not decided.rows:
            return data.copy()
        table = in_memory(data, decided.label_column, "`data`")
        return changed_frame(data, table.label, _changes(table, decided))
    if output is None or not isinstance(data, str | os.PathLike):
        raise SetupError("`correct` takes a DataFrame, or else a path and an `output`.")
    source, output = local(data), files.located(output)
    if not files.is_url(output) and source.resolve() in output.resolve().parents:
        raise SetupError(f"{output} is inside {source}, which must not change. Pass another --output.")
    with files.creating(output) as draft:
        if source.is_dir():
            table = ImageFolder(source, data)
            table.write(_changes(table, decided), draft)
        elif decided.rows:
            table = read_table(source, decided.label_column, encoding, header)
            table.write(changes := _changes(table, decided), draft)
            _compare(read_table(draft, decided.label_column, encoding, table.named), table, changes)
        else:
            draft.write_bytes(source.read_bytes())
    log.info("The corrected copy is %s.", output)
    return output


def _changes(table: Table, decisions: Decisions) -> Changes:
    changes = table.changes(decided := decisions.on(table))
    dropped, kept = list(changes.values()).count(None), len(decided) - len(changes)
    log.info("%d labels are changed, %d samples dropped and %d kept.", len(changes) - dropped, dropped, kept)
    return changes


def _compare(copy: Table, table: Table, changes: Changes) -> None:
    """The copy, read back, must have the input's cells under the decisions."""
    by_position = {table.rows.index.get_loc(row): change for row, change in changes.items()}
    by_position |= {row: table.rows.index.get_loc(one) for row, one in by_position.items() if isinstance(one, int)}
    wanted, found = _columns(table, changed_frame(table.rows, table.label, by_position)), _columns(copy, copy.rows)
    if lost := sorted({key[0] for key in wanted | found if not _same(wanted.get(key), found.get(key))}):
        raise SetupError(
            f"No copy was written, since the columns {listing(lost)} of {table.name} would not stay as they are. Save "
            "the data as CSV and clean that, or apply the decisions by their `row`."
        )


def _columns(table: Table, rows: pd.DataFrame) -> dict[tuple[str, int], Any]:
    """By name, and by place among those of that name. A dropped row may take an empty column with it."""
    columns, seen = {}, Counter[str]()
    for place, column in rows.items():
        if any(map(cells.is_filled, column)):
            seen[name := table.header[place]] += 1
            columns[name, seen[name]] = (column.map(label_name) if place == table.label else column).to_numpy(object)
    return columns


def _same(first: Any, second: Any) -> bool:
    """By value, since whole numbers are floats only while their column has a gap."""
    try:
        pd.testing.assert_series_equal(pd.Series(first), pd.Series(second), check_dtype=False, rtol=0, atol=0)
    except AssertionError:
        return False
    return True
