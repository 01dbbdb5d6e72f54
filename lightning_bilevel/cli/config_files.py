"""Config files as editors save them."""

import codecs
from pathlib import Path

import yaml

from lightning_bilevel.errors import SetupError

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}


def inline_if_encoded(argument: str) -> str:
    """Replace the path of a config that is not plain ASCII by its text, which the parser takes as well."""
    option, equals, value = argument.partition("=") if argument.startswith("-") else ("", "", argument)
    path = Path(value)
    if path.suffix.lower() not in (".yaml", ".yml", ".json") or len(value) > 4000:
        return argument
    if not path.is_file():
        if option in ("--config", "-c"):
            raise SetupError(f"The config file {value} does not exist.")
        return argument
    raw = path.read_bytes()
    text = _decode(raw)
    try:
        parsed = yaml.safe_load(text)
    except yaml.YAMLError as error:
        raise SetupError(f"{path} is not valid YAML: {error}") from error
    if "\ufffd" in repr(parsed):
        line = next(
            n
            for n, row in enumerate(text.splitlines(), 1)
            if "\ufffd" in row.partition(" #")[0] and not row.lstrip().startswith("#")
        )
        raise SetupError(f"Line {line} of {path} has a character in an unknown encoding. Save the file as UTF-8.")
    plain = raw.isascii() and b"\0" not in raw
    return argument if plain else f"{option}{equals}\n{text}"


def _decode(raw: bytes) -> str:
    """Bytes of a legacy code page become U+FFFD, which does no harm in a comment."""
    encoding = next((name for mark, name in _MARKS.items() if raw.startswith(mark)), None)
    if encoding is None:
        encoding = "utf-16-be" if raw[:1] == b"\0" else "utf-16-le" if raw[1:2] == b"\0" else "utf-8"
    return raw.decode(encoding, errors="replace")
