"""What `clean` found: as a DataFrame, in words, and as its two files."""

import logging
from dataclasses import dataclass, field
from html import escape
from typing import Any

import pandas as pd

from lightning_bilevel import files
from lightning_bilevel.errors import listing
from lightning_bilevel.gain import Gain
from lightning_bilevel.labels.cleaning import cells, page
from lightning_bilevel.labels.cleaning.decisions import as_frame
from lightning_bilevel.labels.cleaning.findings import Findings
from lightning_bilevel.labels.cleaning.table import changed_frame
from lightning_bilevel.labels.reweighting.suspects import save_suspects

log = logging.getLogger(__name__)

_SHOWN = 10


@dataclass(frozen=True, eq=False, repr=False)
class Cleaning:
    """The result of `clean`. `print` it, or let a notebook show it.

    Attributes:
        table: Under the data's own index, or the images' paths: `label`, `suggested_label`, `probability_wrong` and
            `suspect`. A row that was skipped, trusted or decided has no probability, and is no suspect.
        helped: Whether leaving out the suspects raised the accuracy beyond chance, on rows that played no part in
            choosing them. None where there are too few to tell.
        conflicts: For each set of copies of one sample whose labels differ, their entries of the index.
    """

    table: pd.DataFrame
    helped: bool | None
    conflicts: list[list[Any]]
    _findings: Findings = field()
    _summary: str = field()

    @classmethod
    def of(cls, findings: Findings, copies: "pd.Series[int]", headline: str, trial: Gain) -> "Cleaning":
        """`copies` has for each row a number that it shares with its copies."""
        source, ranked = findings.table, findings.ranked
        labels = source.rows[[source.label]].reindex(range(len(source.index)))
        new = {row: name for row, name in findings.accepted().items() if name is not None}
        table = pd.DataFrame(
            {
                "label": labels[source.label],
                "suggested_label": changed_frame(labels, 0, source.changes(new))[source.label],
                "probability_wrong": ranked["probability_wrong"].reindex(labels.index),
                "suspect": ranked["suspect"].reindex(labels.index, fill_value=False),
            }
        ).set_axis(source.index)
        given = ranked["label"].sort_index()
        mixed = given[given.groupby(copies).transform("nunique") > 1].groupby(copies, sort=False)
        conflicts = [source.index[rows.index].tolist() for _, rows in mixed]
        said = [f"{len(conflicts):,} samples have copies with different labels: {listing(conflicts, 5)}."]
        return cls(table, trial.helped, conflicts, findings, "\n".join([headline, str(trial), *(conflicts and said)]))

    def decisions(self) -> pd.DataFrame:
        """As the page would save them with every suggestion accepted. Edit them for `correct` or `clean`."""
        return as_frame(self._findings.table, self._findings.accepted())

    def save(self, folder: files.Location = ".") -> tuple[Any, Any]:
        """Write suspects.csv and the page suspects.html, under names that are free, and return their paths."""
        source, ranked = self._findings.table, self._findings.ranked.astype({"suspect": int}).round(6)
        places = {"path": source.index[ranked.index]}
        if source.key == "row":
            places = {"row": ranked.index, "line": [source.lines[row] if source.lines else "" for row in ranked.index]}
        own = source.rows.loc[ranked.index].drop(columns=source.label)
        header = [*places, *ranked]
        header += [f"{name} (input)" if (name := source.header[place]) in header else name for place in own]
        columns = [*places.values(), *(ranked[name] for name in ranked), *(own[place] for place in own)]
        rows = zip(*(map(_written, column) for column in columns), strict=True)
        table, review = save_suspects(folder, header, rows, page.render(self._findings, str(self)))
        first = f"Review the suspects in {review}." if ranked["suspect"].any() else f"The report is {review}."
        log.info("%s %s has every sample, the most suspect first.", first, table)
        return table, review

    def __repr__(self) -> str:
        return self._summary

    def _repr_html_(self) -> str:
        first = self.table[self.table["suspect"]].nlargest(_SHOWN, "probability_wrong")
        return f"<pre>{escape(str(self))}</pre>{first.to_html(escape=True) if len(first) else ''}"


def _written(cell: Any) -> Any:
    return cell if type(cell) in (int, float, str) and cell == cell else cells.text_of(cell)
