"""What a review decided, as the page saves it in decisions.csv."""

import io
import re
import time
from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from lightning_bilevel.data.class_names import plain
from lightning_bilevel.errors import SetupError, listing, quoted
from lightning_bilevel.labels.cleaning.table import Table, label_name
from lightning_bilevel.labels.cleaning.text_files import read_text

KEEP, RELABEL, DROP = KINDS = ("keep", "relabel", "drop")
COLUMNS = ("label", "decision", "new_label", "label_column", "data")
"""After `row` or `path`."""

Decided = dict[int, str | None]
"""For a row its label, or None to drop it."""


class Decisions(NamedTuple):
    """`rows` holds the cells of the file, as text, and `saved` its time in seconds."""

    name: str
    rows: list[dict[str, str]]
    saved: float

    @staticmethod
    def recognises(given: Any) -> bool:
        if isinstance(given, Path) and given.is_file():
            with given.open("rb") as stream:
                first = stream.read(300).replace(b"\0", b"")
            return b"decision" in first and b"label_column" in first
        return isinstance(given, pd.DataFrame) and {"decision", "label_column"} <= set(given.columns)

    @staticmethod
    def read(given: Path | pd.DataFrame) -> "Decisions":
        name, saved = (str(given), given.stat().st_mtime) if isinstance(given, Path) else ("`decisions`", time.time())
        if not Decisions.recognises(given):
            raise SetupError(f"{name} holds no decisions. Download decisions.csv from the page that `clean` wrote.")
        if isinstance(given, Path):  # Not as a `Table`, which strips its cells: a path may begin with a space.
            text = io.StringIO("\n".join(read_text(given).bare_lines()))
            try:
                given = pd.read_csv(text, sep=None, engine="python", dtype=str, na_filter=False)
            except pd.errors.ParserError as error:
                raise SetupError(f"{name} cannot be read: {error}. Download it from the page again.") from error
        if missing := [column for column in ("path" if "path" in given else "row", *COLUMNS) if column not in given]:
            raise SetupError(f"{name} lacks the columns {listing(missing)}. Download it from the page again.")
        rows = given.astype(object).where(given.notna(), "").astype(str).to_dict("records")
        return Decisions(name, [row for row in rows if any(row.values())], saved)

    @property
    def label_column(self) -> str:
        """Without the apostrophe that the page puts before a formula."""
        return re.sub(r"^'(?=\s*[=+\-@])", "", label_name(self.rows[0]["label_column"]))

    def on(self, table: Table) -> Decided:
        """The labels are in the table's spelling, where it has them."""
        if any(row["data"] not in (table.digest, table.digest[:17]) for row in self.rows):
            raise SetupError(
                f"{self.name} was made on other data, or the data have changed since. Pass the very data that `clean` "
                "was given, or clean these and review them."
            )
        spellings = [name for name, _ in reversed(Counter(table.labels.values()).most_common())]  # The commonest wins.
        names = {_loose(name): name for name in spellings} | {name: name for name in spellings}
        rows, decided = {str(table.key_of(row)): row for row, name in table.given.items() if name}, Decided()
        for cells in self.rows:
            place, kind, new = cells.get(table.key, ""), cells["decision"].strip().lower(), cells["new_label"]
            if (row := _find(place, rows)) is None or not _find(cells["label"], {_loose(table.given[row]): True}):
                raise SetupError(
                    f"{self.name} has {quoted(place)} with the label {quoted(cells['label'])}, and the data do not."
                )
            if kind not in (*KINDS, "") or (kind == RELABEL and not new.strip()):
                raise SetupError(
                    f"{self.name} has the decision {quoted(kind)} for {quoted(place)}. Write keep, drop, or relabel "
                    "with a `new_label`."
                )
            label = {KEEP: table.given[row], RELABEL: _find(new, names) or label_name(new)}.get(kind)
            if kind and decided.setdefault(row, label) != label:
                raise SetupError(f"{self.name} has two different decisions for {quoted(place)}. Delete one.")
        return decided


def as_frame(table: Table, decided: Decided) -> pd.DataFrame:
    """The reverse of `Decisions.on`."""
    rows = []
    for row, new in decided.items():
        kind = DROP if new is None else KEEP if new == table.given[row] else RELABEL
        rows.append([table.key_of(row), table.given[row], kind, new or "", table.label_column, table.digest])
    return pd.DataFrame(rows, columns=[table.key, *COLUMNS])


def _loose(name: str) -> str:
    return plain(label_name(name))


def _find(cell: str, known: Mapping[str, Any]) -> Any:
    """A cell may have an apostrophe before it, against formulas, or have been through a spreadsheet."""
    readings = [cell, cell.removeprefix("'")]
    return next((known[one] for one in (*readings, *map(_loose, readings)) if one in known), None)
