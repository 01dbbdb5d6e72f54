"""One self-contained page on which to review the suspects. It makes no request, and the user's text is escaped."""

import base64
import hashlib
import io
from collections import Counter
from importlib.resources import files
from itertools import islice, takewhile
from pathlib import Path
from typing import Any, NamedTuple

from jinja2 import Environment, StrictUndefined

from lightning_bilevel.data.images import UNREADABLE, read_image
from lightning_bilevel.labels.cleaning import cells
from lightning_bilevel.labels.cleaning.decisions import DROP, KEEP, RELABEL
from lightning_bilevel.labels.cleaning.findings import Finding, Findings
from lightning_bilevel.labels.cleaning.samples import Samples

_MOST_SUSPECTS, _MOST_PAIRS, _MOST_CELLS, _LONGEST_CELL = 10_000, 12, 40, 600
_THUMBNAIL = 160


class Review(NamedTuple):
    """What the page's script needs for decisions.csv. `earlier` has four cells of each earlier decision."""

    key: str
    label_column: str
    digest: str
    classes: list[str]
    earlier: list[list[Any]]

    @staticmethod
    def of(findings: Findings) -> "Review":
        samples, table, earlier = findings.samples, findings.samples.table, []
        for key, label in zip(samples.keys, samples.labels.tolist(), strict=False):
            if key in findings.decided:
                given, new = samples.classes[label], findings.decided[key]
                earlier.append([key, given, DROP if new is None else KEEP if new == given else RELABEL, new or ""])
        key, column = ("path", "") if table is None else ("row", table.header[table.label])
        return Review(key, column, samples.digest, samples.classes, earlier)


def render(title: str, findings: Findings, summary: str, table: str) -> str:
    template, style, script = (
        files(__package__).joinpath(f"page.{kind}").read_text("utf-8") for kind in ("html", "css", "js")
    )
    samples, suspects = findings.samples, list(takewhile(lambda finding: finding.suspect, findings.ranked()))
    shown, sizes = suspects[:_MOST_SUSPECTS], Counter(samples.labels[findings.judged].tolist())
    pairs = Counter((one.label, one.suggested) for one in suspects)
    environment = Environment(autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True)
    return environment.from_string(template).render(
        title=title,
        style=style,
        script=script,
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
        summary=summary.partition("\n"),
        table=table,
        classes=samples.classes,
        review=Review.of(findings)._asdict()
        | {"suspects": [[samples.keys[s.place], s.label, s.suggested] for s in shown]},
        cards=[_card(samples, one) for one in shown],
        pictures=samples.table is None,
        left_out=len(suspects) - len(shown),
        by_class=sorted(Counter(one.label for one in shown).items()),
        pairs=[(*pair, count, count / sizes[pair[0]]) for pair, count in pairs.most_common(_MOST_PAIRS)],
        rarer_pairs=max(len(pairs) - _MOST_PAIRS, 0),
    )


def _card(samples: Samples, finding: Finding) -> dict[str, Any]:
    key: Any = samples.keys[finding.place]
    path = samples.pictures[finding.place] if samples.pictures else None
    card = {
        **finding._asdict(),
        "picture": path and _picture(path),
        "name": path and path.name,
        "cells": [],
        "where": key,
    }
    if (table := samples.table) is not None:
        others = (place for place in range(len(table.header)) if place != table.label)
        texts = [
            (table.header[place], cells.text_of(table.rows.at[key, place])) for place in islice(others, _MOST_CELLS)
        ]
        card["cells"] = [(name, text[:_LONGEST_CELL] + "…" * (len(text) > _LONGEST_CELL)) for name, text in texts]
        card["where"] = f"Line {table.lines[key]:,}" if table.lines else f"Row {table.index[key]}"
        if (rest := len(table.header) - 1 - _MOST_CELLS) > 0:
            card["where"] += f", with {rest:,} more columns"
    return card


def _picture(path: Path) -> str | None:
    try:
        image = read_image(path, _THUMBNAIL)
    except UNREADABLE:
        return None
    image.thumbnail((_THUMBNAIL, _THUMBNAIL))
    image.save(buffer := io.BytesIO(), "JPEG", quality=85)
    return base64.b64encode(buffer.getvalue()).decode()
