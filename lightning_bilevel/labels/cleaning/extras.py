"""Imports a package that only some data need."""

import importlib
from typing import Any

from lightning_bilevel.errors import SetupError

_FORMATS = ("lxml", "openpyxl", "pyarrow")


def library(name: str) -> Any:
    try:
        return importlib.import_module(name)
    except ImportError as error:
        what, extra = (
            ("Parquet and Excel files", "formats") if name.startswith(_FORMATS) else ("Images and text", "models")
        )
        raise SetupError(
            f"{what} need the package {name} ({error}). Install the extra `{extra}`: in a clone of "
            f'lightning_bilevel, run `pip install ".[{extra}]"`.'
        ) from error
