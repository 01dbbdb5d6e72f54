"""What `clean` found: as a DataFrame, in words, and as its two files."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, field
from html import escape
from pathlib import Path
from typing import Any

import pandas as pd

from lightning_bilevel import files
from lightning_bilevel.data.csv_files import write_csv
from lightning_bilevel.errors import listing
from lightning_bilevel.labels.cleaning import cells, page
from lightning_bilevel.labels.cleaning.decisions import COLUMNS, RELABEL
from lightning_bilevel.labels.cleaning.findings import Findings
from lightning_bilevel.labels.reweighting.suspects import free_paths

log = logging.getLogger(__name__)

_FINDINGS = ("label", "suggested_label", "probability_wrong", "suspect")
_SHOWN = 10


@dataclass(frozen=True, eq=False, repr=False)
class Cleaning:
    """The result of `clean`. `print` it, or let a notebook show it.

    Attributes:
        table: Under the data's own index, or the images' paths: `label`, `suggested_label`, `probability_wrong` and
            `suspect`. A row that was skipped, trusted or decided has no probability, and is no suspect.
        helped: Whether leaving out the suspects raised the accuracy beyond chance, on rows that played no part in
            choosing them.
        conflicts: For each set of copies of one sample whose labels differ, their entries of the index.
    """

    table: pd.DataFrame
    helped: bool | None
    conflicts: list[list[Any]]
    _findings: Findings = field()
    _title: str = field()

    @classmethod
    def of(cls, findings: Findings, title: str, shown: Callable[[Path], object]) -> "Cleaning":
        """`shown` gives the name under which the user knows a file."""
        samples, source = findings.samples, findings.samples.table
        given, values = samples.labels[: len(samples.keys)].tolist(), list[Any](samples.classes)
        if source is None:
            index, positions = (
                pd.Index([str(shown(path)) for path in samples.pictures if path], name="path"),
                range(len(given)),
            )
            labels = pd.Series([values[label] for label in given])
        else:
            index, positions = source.index, samples.keys  # type: ignore[assignment]
            labels = source.rows[source.label].reindex(range(len(index)))
            for label, value in reversed(list(zip(given, labels.iloc[list(positions)].tolist(), strict=True))):
                values[label] = value
        suggested, probabilities, suspects = labels.tolist(), [float("nan")] * len(index), [False] * len(index)
        for place, key in enumerate(samples.keys):
            if (new := findings.decided.get(key)) is not None:
                suggested[positions[place]] = values[samples.classes.index(new)]
        for finding in findings.ranked():
            row = positions[finding.place]
            probabilities[row], suspects[row] = finding.probability, finding.suspect
            suggested[row] = values[finding.suggested] if finding.suspect else suggested[row]
        known = labels.dtype if set(values) <= set(labels.dropna()) else object
        columns = (labels, pd.Series(suggested, dtype=known), probabilities, suspects)
        table = pd.DataFrame(dict(zip(_FINDINGS, columns, strict=True))).set_axis(index)
        conflicts = [index[[positions[place] for place in group]].tolist() for group in findings.conflicts()]
        return cls(table, findings.trial.helped, conflicts, findings, title)

    def decisions(self) -> pd.DataFrame:
        """As the page would save them with every suggestion accepted. Edit them for `correct` or `clean`."""
        samples, suspects = self._findings.samples, [one for one in self._findings.ranked() if one.suspect]
        review = page.Review.of(self._findings)
        new = [
            [samples.keys[one.place], samples.classes[one.label], RELABEL, samples.classes[one.suggested]]
            for one in suspects
        ]
        rows = [[*row, review.label_column, review.digest] for row in review.earlier + new]
        return pd.DataFrame(rows, columns=[review.key, *COLUMNS])

    def save(self, folder: files.Location = ".") -> tuple[Any, Any]:
        """Write suspects.csv and the page suspects.html, under names that are free, and return their paths."""
        table, review = free_paths(files.located(folder), ".csv", ".html")
        text = page.render(self._title, self._findings, str(self), Path(table).name)
        self._write_table(table)
        with files.opened(review, "x") as stream:
            stream.write(text)
        log.info("Review the suspects in %s. %s has every sample, the most suspect first.", review, table)
        return table, review

    def __str__(self) -> str:
        lines = [str(self._findings.verdicts), self._findings.trial.text]
        if self.conflicts:
            lines.append(
                f"{len(self.conflicts):,} samples have copies with different labels: {listing(self.conflicts, 5)}."
            )
        return "\n".join(lines)

    __repr__ = __str__

    def _repr_html_(self) -> str:
        first = self.table[self.table["suspect"]].nlargest(_SHOWN, "probability_wrong")
        return f"<pre>{escape(str(self))}</pre>{first.to_html(escape=True) * bool(len(first))}"

    def _write_table(self, path: files.Location) -> None:
        samples, source = self._findings.samples, self._findings.samples.table
        header = ["path", *_FINDINGS]
        if source is not None:
            header, others = ["row", "line", *_FINDINGS], source.rows.drop(columns=source.label)
            header += [f"{name} (input)" if (name := source.header[place]) in header else name for place in others]
            own = others.loc[list(samples.keys)].to_numpy(object)

        def row(finding: Any) -> list[Any]:
            names = (samples.classes[finding.label], samples.classes[finding.suggested])
            found = [*names, round(finding.probability, 6), int(finding.suspect)]
            if source is None:
                return [self.table.index[finding.place], *found]
            key: Any = samples.keys[finding.place]
            return [key, source.lines[key] if source.lines else "", *found, *map(_written, own[finding.place])]

        with files.opened(path, "x") as stream:
            write_csv(stream, header, map(row, self._findings.ranked()))


def _written(cell: Any) -> Any:
    return cell if type(cell) in (int, float) and cell == cell else cells.text_of(cell)
