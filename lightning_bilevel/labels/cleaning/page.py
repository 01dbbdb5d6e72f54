"""One self-contained page to review the suspects. It has no script, and all of the user's text is escaped."""

import base64
import io
from collections import Counter
from html import escape
from importlib.resources import files
from pathlib import Path

from lightning_bilevel.data.images import UNREADABLE, read_image
from lightning_bilevel.labels.cleaning.samples import Samples
from lightning_bilevel.labels.reweighting.noise import Verdicts

_MOST_SUSPECTS, _MOST_PAIRS, _MOST_CELLS, _LONGEST_CELL = 1000, 12, 40, 600
_THUMBNAIL = 160
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


def render(title: str, samples: Samples, verdicts: Verdicts, effect: str, table: str) -> str:
    order = verdicts.weights.argsort(stable=True)
    rows = order[verdicts.flagged[order]].tolist()
    body = f'<p class="lead">{escape(str(verdicts))}</p><pre>{escape(effect)}</pre>'
    if rows:
        cut = f"These are the first {_MOST_SUSPECTS:,}. " * (len(rows) > _MOST_SUSPECTS)
        kind = "pictures" if isinstance(samples.places[0][0], Path) else "rows"
        body += (
            f"<h2>Classes that get confused</h2>{_confusions(samples, verdicts, rows)}"
            f"<h2>Suspects</h2><p>The most suspect come first. {cut}<code>{escape(table)}</code> has every sample. "
            "A hard or unusual sample may be here although its label is right, so look before you change one.</p>"
            f'<ol class="{kind}">{"".join(_card(samples, verdicts, row) for row in rows[:_MOST_SUSPECTS])}</ol>'
        )
    style = files(__package__).joinpath("page.css").read_text(encoding="utf-8")
    return (
        '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">'
        '<meta name="viewport" content="width=device-width, initial-scale=1"><link rel="icon" href="data:,">'
        f"<title>Suspect labels in {escape(title)}</title><style>{style}</style></head>\n"
        f"<body><h1>Suspect labels in {_text(title)}</h1>{body}</body></html>\n"
    )


def _text(words: object) -> str:
    """Isolated, so that right-to-left text cannot reorder what stands beside it."""
    return f"<bdi>{escape(str(words))}</bdi>"


def _confusions(samples: Samples, verdicts: Verdicts, rows: list[int]) -> str:
    pairs = Counter(zip(samples.labels[rows].tolist(), verdicts.suggested_labels[rows].tolist(), strict=True))
    sizes, most = samples.labels[: len(samples.places)].bincount().tolist(), max(pairs.values())
    lines = "".join(
        f"<tr><td>{_text(samples.classes[given])}</td><td>{_text(samples.classes[other])}</td>"
        f'<td class="number">{count:,}</td><td class="number">{count / sizes[given]:.1%}</td>'
        f'<td class="bar"><div style="width:{count / most:.0%}"></div></td></tr>'
        for (given, other), count in pairs.most_common(_MOST_PAIRS)
    )
    rest = f"<p>{len(pairs) - _MOST_PAIRS:,} rarer pairs are not shown.</p>" * (len(pairs) > _MOST_PAIRS)
    head = '<th>Given</th><th>Suggested</th><th class="number">Suspects</th><th class="number">Of the given class</th>'
    return f"<table><thead><tr>{head}<td></td></tr></thead><tbody>{lines}</tbody></table>{rest}"


def _card(samples: Samples, verdicts: Verdicts, row: int) -> str:
    given, other = (samples.classes[int(labels[row])] for labels in (samples.labels, verdicts.suggested_labels))
    chance = 1 - float(verdicts.weights[row])
    findings = (
        f'<p><span>Given <b class="given">{_text(given)}</b></span> <span>Suggested <b class="suggested">{_text(other)}'
        f"</b></span> <span><b>{'over 99%' if chance > 0.99 else f'{chance:.0%}'}</b> likely wrong</span></p>"
    )
    place = samples.places[row][-1]
    if isinstance(place, Path):
        return f"\n<li>{_picture(place)}{findings}<small>{_text(place)}</small></li>"
    cells = list(zip(samples.header[2:], samples.cells[row], strict=True))
    shown = "".join(
        f"<div><dt>{_text(name)}</dt><dd>{_text(cell[:_LONGEST_CELL])}{'…' * (len(cell) > _LONGEST_CELL)}</dd></div>"
        for name, cell in cells[:_MOST_CELLS]
    )
    rest = f", with {len(cells) - _MOST_CELLS:,} more columns" * (len(cells) > _MOST_CELLS)
    return f"\n<li>{findings}<dl>{shown}</dl><small>Line {place:,}{rest}</small></li>"


def _picture(path: Path) -> str:
    try:
        image = read_image(path, _THUMBNAIL)
    except UNREADABLE:
        return "<p>The file has changed, and cannot be read.</p>"
    image.thumbnail((_THUMBNAIL, _THUMBNAIL))
    image.save(buffer := io.BytesIO(), "JPEG", quality=90)
    return (
        f'<img alt="{escape(path.name)}" src="data:image/jpeg;base64,{base64.b64encode(buffer.getvalue()).decode()}">'
    )
