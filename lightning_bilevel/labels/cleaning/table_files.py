"""A table from a file in any format that is read."""

from pathlib import Path
from typing import Any

from lightning_bilevel import files
from lightning_bilevel.data.cache import home
from lightning_bilevel.errors import SetupError
from lightning_bilevel.labels.cleaning.delimited import read_delimited
from lightning_bilevel.labels.cleaning.json_lines import is_json, read_json_lines
from lightning_bilevel.labels.cleaning.parquet import read_parquet
from lightning_bilevel.labels.cleaning.table import Table
from lightning_bilevel.labels.cleaning.text_files import read_text
from lightning_bilevel.labels.cleaning.workbooks import read_workbook

_UNREAD = {
    b"\xd0\xcf\x11\xe0": "an Excel workbook in the old format, or one with a password. Save it as .xlsx",
    b"BZh9": "compressed by bzip2. Unpack it",
    b"\xfd7zXZ": "compressed by xz. Unpack it",
    b"ARROW1": "an Arrow file. Save it as Parquet",
    b"\x93NUMPY": "a NumPy array. Load it, and call `clean(array, labels)` from Python",
}


def local(path: Any) -> Path:
    if not (found := files.local_copy(files.located(path), home())).exists():
        raise SetupError(f"{path} does not exist.")
    return found


def read_table(path: Path, label: str | None, encoding: str | None = None, header: bool | None = None) -> Table:
    """The format is told by the content, whatever the file is called."""
    with path.open("rb") as stream:
        start = stream.read(8)
    for mark, kind in _UNREAD.items():
        if start.startswith(mark):
            raise SetupError(f"{path} is {kind}.")
    if start.startswith(b"PK\x03\x04"):
        return read_workbook(path, label, header)
    if start.startswith(b"PAR1"):
        return read_parquet(path, label)
    text = read_text(path, encoding)
    return read_json_lines(str(path), text, label) if is_json(text) else read_delimited(str(path), text, label, header)
