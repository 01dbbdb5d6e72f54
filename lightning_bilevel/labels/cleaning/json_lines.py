"""A file with one JSON object on each line."""

import json
import re
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
from pandas.io.json import ujson_loads

from lightning_bilevel.errors import SetupError
from lightning_bilevel.labels.cleaning.header import of_frame
from lightning_bilevel.labels.cleaning.table import Changes, Table
from lightning_bilevel.labels.cleaning.text_files import Text

_BETWEEN = re.compile(r"[\ufeff\s{:,]*")


def is_json(text: Text) -> bool:
    """Also under a few lines of something else, which the reader will name."""
    start = "".join(text.lines[:5])
    return bool(re.match(r'\s*(\[\s*)?\{\s*"', start) or re.search(r'^\{\s*"[^"].*\}\s*$', start, re.MULTILINE))


def read_json_lines(name: str, text: Text, label: str | None) -> Table:
    records: dict[int, dict[str, Any]] = {}
    for number, line in enumerate(text.bare_lines(), 1):
        try:
            if line.strip():
                records[number] = {**ujson_loads(line)}  # As `pandas.read_json` rounds its numbers.
        except (ValueError, TypeError) as error:
            raise SetupError(
                f"Line {number} of {name} is not a JSON object: {error}. Save it as JSON Lines, with one object a "
                'line, as `frame.to_json(path, orient="records", lines=True)` does.'
            ) from error
    return of_frame(name, pd.DataFrame(records.values()), label, partial(_write, text, list(records)), list(records))


def _around(line: str, key: str) -> tuple[str, str, str]:
    """What comes before the value of a key, that value, and the rest."""
    decoder, end = json.JSONDecoder(strict=False), 0
    while True:
        name, end = decoder.raw_decode(line, _BETWEEN.match(line, end).end())  # type: ignore[union-attr]
        begin = len(line) - len(line[end:].lstrip(" \t:"))
        end = decoder.raw_decode(line, begin)[1]
        if name == key:
            return line[:begin], line[begin:end], line[end:]


def _write(text: Text, numbers: list[int], key: str, changes: Changes, target: Path) -> None:
    lines = list(text.lines)
    for row, change in changes.items():
        before, old, after = _around(lines[numbers[row] - 1], key)
        new = json.dumps([change] if old.startswith("[") else change)
        new = _around(text.lines[numbers[change] - 1], key)[1] if isinstance(change, int) else new
        lines[numbers[row] - 1] = "" if change is None else before + new + after
    text.write(lines, target)
