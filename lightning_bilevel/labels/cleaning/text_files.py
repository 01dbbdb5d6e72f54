"""The text of a file, in whichever encoding it was saved."""

import codecs
import logging
import re
import unicodedata
from pathlib import Path

from lightning_bilevel.errors import SetupError, quoted

log = logging.getLogger(__name__)

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_PACKED = {
    b"PK\x03\x04": "an Excel workbook or a zip archive",
    b"\xd0\xcf\x11\xe0": "an Excel workbook",
    b"\x1f\x8b": "compressed",
    b"PAR1": "a Parquet file",
}


def read_text(path: Path, encoding: str | None = None) -> str:
    raw = path.read_bytes()
    for start, kind in _PACKED.items():
        if raw.startswith(start):
            raise SetupError(f"{path} is {kind}. Save it as a CSV file.")
    encoding = encoding or _guess(raw, path)
    try:
        text = raw.decode(encoding)
    except LookupError as error:
        raise SetupError(
            f"--encoding got {quoted(encoding)}. Pass a name such as utf-8, cp1252 or shift_jis."
        ) from error
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise SetupError(f"Line {line} of {path} is not {encoding}. Save it as UTF-8, or pass --encoding.") from error
    text = text.replace("\ufeff", "").rstrip("\0\x1a")
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise SetupError(f"{path} is not text: line {line} has a NUL. Pass a CSV file, or a folder of class folders.")
    return unicodedata.normalize("NFC", text)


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
