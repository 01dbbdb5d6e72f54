"""One self-contained page on which to review the suspects. It makes no request, and the user's text is escaped."""

import base64
import hashlib
import io
from collections.abc import Iterator
from importlib.resources import files
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from jinja2 import Environment, StrictUndefined

from lightning_bilevel.data.images import UNREADABLE, read_image
from lightning_bilevel.labels.cleaning import cells
from lightning_bilevel.labels.cleaning.decisions import as_frame
from lightning_bilevel.labels.cleaning.findings import Findings

_MOST_SUSPECTS, _MOST_CHARACTERS, _MOST_PAIRS = 10_000, 50_000_000, 12
_LARGEST_SIDE, _MOST_PIXELS = 1600, 400_000_000
"""The pictures are as large as so many pixels in all allow. Each links to its file."""


def render(findings: Findings, summary: str) -> str:
    template, style, script = (
        files(__package__).joinpath(f"page.{kind}").read_text("utf-8") for kind in ("html", "css", "js")
    )
    table, suspects = findings.table, findings.ranked[findings.ranked["suspect"]]
    cards = list(_cards(findings, suspects[:_MOST_SUSPECTS]))
    review = {
        "key": table.key,
        "label_column": table.label_column,
        "digest": table.digest,
        "classes": findings.classes,
        "suspects": [[card["key"], card["label"], card["suggested_label"]] for card in cards],
        "earlier": as_frame(table, findings.decided).iloc[:, :4].to_numpy().tolist(),
        "earlier_time": 1000 * findings.decided_at,
    }
    environment = Environment(autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True)
    return environment.from_string(template).render(
        title="the data" if table.name == "`data`" else Path(table.name).resolve().name,
        style=style,
        script=script,
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
        summary=summary.partition("\n"),
        review=review,
        cards=cards,
        left_out=len(suspects) - len(cards),
        pairs=list(suspects.value_counts(["label", "suggested_label"]).items()),
        most_pairs=_MOST_PAIRS,
        sizes=findings.ranked["label"].value_counts().to_dict(),
    )


def _cards(findings: Findings, suspects: pd.DataFrame) -> Iterator[dict[str, Any]]:
    """Each has its whole sample, so there are fewer where the samples are large."""
    table, characters = findings.table, 0
    side = min(int((_MOST_PIXELS / max(len(suspects), 1)) ** 0.5), _LARGEST_SIDE)
    others = table.rows.loc[suspects.index].drop(columns=table.label)
    for (row, card), own in zip(suspects.to_dict("index").items(), others.to_numpy(object), strict=True):
        card |= {"key": table.key_of(row), "where": table.where(row), "path": findings.pictures.get(row)}
        card["picture"] = card["path"] and _picture(card["path"], side)
        card["cells"] = [(table.header[place], _shown(cell)) for place, cell in zip(others, own, strict=True)]
        yield card
        if (characters := characters + sum(50 + len(text) for _, text in card["cells"])) > _MOST_CHARACTERS:
            return


def _shown(cell: Any) -> str:
    is_vector = isinstance(cell, np.ndarray) and cell.dtype.kind == "f"
    return " ".join(f"{number:.4g}" for number in cell.ravel()) if is_vector else cells.text_of(cell)


def _picture(path: Path, side: int) -> str | None:
    try:
        image = read_image(path, side // 2)
    except UNREADABLE:
        return None
    image.thumbnail((side, side))
    image.save(buffer := io.BytesIO(), "JPEG", quality=85)
    return base64.b64encode(buffer.getvalue()).decode()
