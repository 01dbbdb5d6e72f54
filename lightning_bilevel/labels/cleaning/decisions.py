"""What a review decided, as the page saves it in decisions.csv."""

from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from lightning_bilevel.data.class_names import plain
from lightning_bilevel.errors import SetupError, listing, quoted
from lightning_bilevel.labels.cleaning import cells
from lightning_bilevel.labels.cleaning.table_files import read_table

KEEP, RELABEL, DROP = KINDS = ("keep", "relabel", "drop")
COLUMNS = ("label", "decision", "new_label", "label_column", "data")
"""After `row` or `path`."""


class Decisions(NamedTuple):
    """`rows` holds the cells of the file, as text."""

    name: str
    rows: list[dict[str, str]]

    @staticmethod
    def recognises(given: Any) -> bool:
        if isinstance(given, Path) and given.is_file():
            with given.open("rb") as stream:
                first = stream.read(300).replace(b"\0", b"")
            return b"decision" in first and b"label_column" in first
        return isinstance(given, pd.DataFrame) and {"decision", "label_column"} <= set(given.columns)

    @staticmethod
    def read(given: Path | pd.DataFrame) -> "Decisions":
        name = str(given) if isinstance(given, Path) else "`decisions`"
        if not Decisions.recognises(given):
            raise SetupError(f"{name} holds no decisions. Download decisions.csv from the page that `clean` wrote.")
        if isinstance(given, Path):
            table = read_table(given, "decision")
            given = table.rows.set_axis(table.header, axis=1)
        if missing := [column for column in COLUMNS if column not in given] + ["row"] * (
            not {"row", "path"} & set(given)
        ):
            raise SetupError(f"{name} lacks the columns {listing(missing)}. Download it from the page again.")
        return Decisions(
            name, [{str(key): cells.text_of(cell) for key, cell in row.items()} for row in given.to_dict("records")]
        )

    @property
    def label_columns(self) -> list[str]:
        """The name of the labels' column, in the ways that it may have been meant."""
        return _readings(self.rows[0]["label_column"]) if self.rows else []

    def on(self, digest: str, labels: Mapping[Any, str], classes: Sequence[str]) -> dict[Any, str | None]:
        """For each decided sample its class, or None to drop it. `labels` has the present one of each sample."""
        if any(row["data"] != digest for row in self.rows):
            raise SetupError(
                f"{self.name} was made on other data, or the data have changed since. Pass the very data that `clean` "
                "was given, or clean these and review them."
            )
        names, keys = {plain(name): name for name in classes}, {str(key): key for key in labels}
        decided: dict[Any, str | None] = {}
        for row in self.rows:
            place, kind = row.get("row", row.get("path", "")), row["decision"].lower()
            key = keys.get(_among(place, keys))
            if key is None or not any(plain(name) == plain(labels[key]) for name in _readings(row["label"])):
                raise SetupError(
                    f"{self.name} has {quoted(place)} with the label {quoted(row['label'])}, and the data do not."
                )
            if kind not in (*KINDS, "") or (kind == RELABEL and not row["new_label"]):
                raise SetupError(
                    f"{self.name} has the decision {quoted(kind)} for {quoted(place)}. Write keep, drop, or relabel "
                    "with a `new_label`."
                )
            new = {KEEP: names[plain(labels[key])], DROP: None, "": None}.get(kind)
            if kind == RELABEL:
                new = next((names[plain(one)] for one in _readings(row["new_label"]) if plain(one) in names), None)
                new = new or row["new_label"]
            if kind and decided.setdefault(key, new) != new:
                raise SetupError(f"{self.name} has two different decisions for {quoted(place)}. Delete one.")
        return decided


def _readings(cell: str) -> list[str]:
    """A cell may have an apostrophe before it, against formulas, or have been through floats."""
    return [cell, cell.removeprefix("'"), cell.removesuffix(".0")]


def _among(cell: str, known: Collection[str]) -> str:
    return next((reading for reading in _readings(cell) if reading in known), cell)
