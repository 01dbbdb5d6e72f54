"""The text of a file, in whichever encoding it was saved and whether or not it is compressed."""

import gzip
import io
import json
import logging
import math
import re
import zlib
from pathlib import Path
from typing import NamedTuple

from charset_normalizer import from_bytes

from lightning_bilevel.errors import SetupError, quoted

log = logging.getLogger(__name__)

_UTF8_ACCENT = re.compile(rb"\xc3[\x80-\xbf]|\xe2\x80|\xef\xbb\xbf")
"""A file that has one is no Windows-1252, but UTF-8 with some broken bytes."""


class Text(NamedTuple):
    """`lines` keep their ends, so that `write` gives back the file."""

    lines: list[str]
    byte_order_mark: str
    encoding: str
    compressed: bool

    def bare_lines(self) -> list[str]:
        return [line.replace("\ufeff", "").rstrip("\r\n\0\x1a") for line in self.lines]

    def write(self, lines: list[str], target: Path) -> None:
        try:
            raw = "".join([self.byte_order_mark, *lines]).encode(self.encoding)
        except UnicodeEncodeError as error:
            raise SetupError(f"A new label cannot be written in {self.encoding}. Save the data as UTF-8.") from error
        target.write_bytes(gzip.compress(raw) if self.compressed else raw)


def read_text(path: Path, encoding: str | None = None) -> Text:
    raw = path.read_bytes()
    if compressed := raw.startswith(b"\x1f\x8b"):
        try:
            raw = gzip.decompress(raw)
        except (OSError, EOFError, zlib.error) as error:
            raise SetupError(f"{path} is a damaged gzip file: {error}") from error
    try:
        text = raw.decode(encoding := encoding or _encoding(raw, path))
    except LookupError as error:
        raise SetupError(f"--encoding got {quoted(encoding)}. Pass a name such as cp1252 or shift_jis.") from error
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise SetupError(f"Line {line} of {path} is not {encoding}. Save it as UTF-8, or pass --encoding.") from error
    if not (body := text.removeprefix("\ufeff")).strip():
        raise SetupError(f"{path} is empty.")
    if "\0" in text.rstrip("\0\x1a"):
        line = text.count("\n", 0, text.index("\0")) + 1
        raise SetupError(f"{path} is not text: line {line} has a NUL. Pass a table, or a folder of class folders.")
    return Text(io.StringIO(body, newline="").readlines(), text[: len(text) - len(body)], encoding, compressed)


def _encoding(raw: bytes, path: Path) -> str:
    """Unicode wherever it decodes. The library's own ranking is for prose, and can take UTF-8 for Windows-1252."""
    unicode = json.detect_encoding(raw).removesuffix("-sig")
    matches = from_bytes(raw, cp_isolation=[unicode, "cp1252"], threshold=math.inf, preemptive_behaviour=False)
    if [match.encoding for match in matches] == ["cp1252"] and not (raw.isascii() or _UTF8_ACCENT.search(raw)):
        log.warning("%s is not UTF-8, so it is read as Windows-1252. If it is not, pass --encoding.", path)
        return "cp1252"
    return f"{unicode}-be" if raw.startswith((b"\xfe\xff", b"\0\0\xfe\xff")) else unicode
