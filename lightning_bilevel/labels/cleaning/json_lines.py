"""A file with one JSON object on each line."""

import io
import json
import re
from functools import partial

import pandas as pd

from lightning_bilevel.errors import SetupError
from lightning_bilevel.labels.cleaning.table import Changes, Table, of_frame
from lightning_bilevel.labels.cleaning.text_files import Text

_BETWEEN = re.compile(r"[\ufeff\s{:,]*")


def is_json(text: Text) -> bool:
    start = "".join(text.lines[:5])[:1000]
    return bool(re.match(r'[\ufeff\s]*(\[\s*)?\{\s*"', start))


def read_json_lines(name: str, text: Text, label: str | None) -> Table:
    records = {number: line for number, line in enumerate(text.bare_lines(), 1) if line.strip()}
    for number, line in records.items():
        try:
            if not isinstance(json.loads(line), dict):
                raise ValueError("it is no object")
        except (ValueError, RecursionError) as error:
            raise SetupError(
                f"Line {number} of {name} is not a JSON object: {error}. Save it as JSON Lines, with one object a "
                'line, as `frame.to_json(path, orient="records", lines=True)` does.'
            ) from error
    stream, lines = io.StringIO("\n".join(records.values())), list(records)
    try:
        frame = pd.read_json(stream, lines=True, dtype=False, convert_dates=False, convert_axes=False)
    except ValueError as error:
        raise SetupError(f"{name} cannot be read as JSON Lines: {error}") from error
    table = of_frame(name, frame.reset_index(drop=True), label, lines=lines)
    return table._replace(rewrite=partial(_rewrite, text, lines, table.header[table.label]))


def _pieces(line: str, key: str) -> tuple[str, str, str]:
    """What comes before the value of a key, that value, and the rest."""
    decoder, end = json.JSONDecoder(), 0
    while True:
        name, end = decoder.raw_decode(line, _BETWEEN.match(line, end).end())  # type: ignore[union-attr]
        begin = len(line) - len(line[end:].lstrip(" \t:"))
        end = decoder.raw_decode(line, begin)[1]
        if name == key:
            return line[:begin], line[begin:end], line[end:]


def _rewrite(text: Text, numbers: list[int], key: str, changes: Changes) -> bytes:
    lines = list(text.lines)
    for row, change in changes.items():
        before, _, after = _pieces(line := lines[numbers[row] - 1], key)
        label = _pieces(text.lines[numbers[change] - 1], key)[1] if isinstance(change, int) else json.dumps(change)
        lines[numbers[row] - 1] = "\ufeff" * line.startswith("\ufeff") if change is None else before + label + after
    return text.encode(lines)
