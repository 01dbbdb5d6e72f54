"""The text of a file, in whichever encoding it was saved and whether or not it is compressed."""

import codecs
import gzip
import logging
import re
import zlib
from pathlib import Path
from typing import NamedTuple

from lightning_bilevel.errors import SetupError, quoted

log = logging.getLogger(__name__)

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
    codecs.BOM_UTF8: "utf-8",
}
_LINE = re.compile(r"[^\r\n]*(?:\r\n|\r|\n)|[^\r\n]+")


class Text(NamedTuple):
    """`lines` keep their ends and any byte-order mark, so that `encode` gives back the file."""

    lines: list[str]
    encoding: str
    compressed: bool

    def bare_lines(self) -> list[str]:
        return [line.replace("\ufeff", "").rstrip("\r\n\0\x1a") for line in self.lines]

    def encode(self, lines: list[str]) -> bytes:
        try:
            raw = "".join(lines).encode(self.encoding)
        except UnicodeEncodeError as error:
            raise SetupError(f"A new label cannot be written in {self.encoding}. Save the data as UTF-8.") from error
        return gzip.compress(raw) if self.compressed else raw


def read_text(path: Path, encoding: str | None = None) -> Text:
    raw = path.read_bytes()
    if compressed := raw.startswith(b"\x1f\x8b"):
        try:
            raw = gzip.decompress(raw)
        except (OSError, EOFError, zlib.error) as error:
            raise SetupError(f"{path} is a damaged gzip file: {error}") from error
    encoding = encoding or _guess(raw, path)
    try:
        text = raw.decode(encoding)
    except LookupError as error:
        advice = "Pass a name such as utf-8, cp1252 or shift_jis."
        raise SetupError(f"--encoding got {quoted(encoding)}. {advice}") from error
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise SetupError(f"Line {line} of {path} is not {encoding}. Save it as UTF-8, or pass --encoding.") from error
    if "\0" in text.rstrip("\0\x1a"):
        line = text.count("\n", 0, text.index("\0")) + 1
        raise SetupError(f"{path} is not text: line {line} has a NUL. Pass a table, or a folder of class folders.")
    return Text(_LINE.findall(text), encoding, compressed)


def _guess(raw: bytes, path: Path) -> str:
    for mark, encoding in _MARKS.items():
        if raw.startswith(mark):
            return encoding
    for offset, encoding in ((1, "utf-16-le"), (0, "utf-16-be")):
        if (half := raw[offset:200:2]).count(0) > len(half) / 2:
            return encoding
    text = raw.decode("utf-8", "replace")
    if (broken := text.count("\ufffd") - raw.count("\ufffd".encode())) <= len(re.findall("[^\0-\x7f\ufffd]", text)):
        return "utf-8"  # If any of it is broken, decoding names the line.
    log.warning(
        "%s is not UTF-8 (%d bytes), so it is read as Windows-1252. If it is not, pass --encoding.", path, broken
    )
    return "cp1252"
