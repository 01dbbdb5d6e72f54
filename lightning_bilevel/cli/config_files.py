"""Config files as editors save them."""

import codecs
import os
from pathlib import Path

import yaml

from lightning_bilevel import files
from lightning_bilevel.errors import SetupError

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}


def inline_if_encoded(argument: str) -> str:
    """Replace the path of a config that is remote or not plain ASCII by its text, which the parser takes as well."""
    option, equals, value = argument.partition("=") if argument.startswith("-") else ("", "", argument)
    if Path(value).suffix.lower() not in (".yaml", ".yml", ".json") or len(value) > 4000:
        return argument
    remote, is_config = files.is_url(value), option in ("--config", "-c")
    if not (files.exists(value) if remote and is_config else os.path.isfile(value)):
        if is_config:
            raise SetupError(f"The config file {value} does not exist.")
        return argument
    with files.opened(value) as stream:
        raw = stream.read()
    text = _decode(raw)
    try:
        root = yaml.compose(text, yaml.SafeLoader)
        _check_keys(root, value, set())
        parsed = yaml.safe_load(text)
    except yaml.YAMLError as error:
        raise SetupError(f"{value} is not valid YAML: {error}") from error
    if "\ufffd" in repr(parsed):
        line = next(
            n
            for n, row in enumerate(text.splitlines(), 1)
            if "\ufffd" in row.partition(" #")[0] and not row.lstrip().startswith("#")
        )
        raise SetupError(f"Line {line} of {value} has a character in an unknown encoding. Save the file as UTF-8.")
    if raw.isascii() and b"\0" not in raw and not remote:
        return argument
    # In ASCII, since the parser first tries the text as a file's name, in the locale's encoding.
    return f"{option}{equals}\n{yaml.serialize(root) if root and parsed else '{}'}"


def flat_sections(words: list[str]) -> list[str]:
    """Which of `model` and `data` the configs give without a class, as a LightningCLI of one class saves them."""
    values = [word.partition("=")[2] for word in words if word.startswith("--config=")]
    texts = (Path(value).read_text("utf-8") if os.path.isfile(value) else value for value in values)
    configs = [config for text in texts if isinstance(config := yaml.safe_load(text), dict)]
    flat = []
    for key in ("model", "data"):
        given = [config[key] for config in configs if config.get(key) is not None]
        if given and all(isinstance(one, dict) and not one.keys() & {"class_path", "init_args"} for one in given):
            flat.append(key)
    return flat


def _check_keys(node: yaml.Node | None, path: str, visited: set[int]) -> None:
    """PyYAML lets the last of two equal keys win, in silence."""
    if not isinstance(node, yaml.CollectionNode) or id(node) in visited:
        return
    visited.add(id(node))
    lines: dict[str, int] = {}
    for item in node.value:
        if isinstance(node, yaml.MappingNode):
            key, item = item
            if (name := str(key.value)) in lines and name != "<<":
                raise SetupError(
                    f"{path} has the key `{name[:100]}` twice, in lines {lines[name]} and {key.start_mark.line + 1}, "
                    "so the first would be lost. Join the two."
                )
            lines[name] = key.start_mark.line + 1
        _check_keys(item, path, visited)


def _decode(raw: bytes) -> str:
    """Bytes of a legacy code page become U+FFFD, which does no harm in a comment."""
    encoding = next((name for mark, name in _MARKS.items() if raw.startswith(mark)), None)
    if encoding is None:
        encoding = "utf-16-be" if raw[:1] == b"\0" else "utf-16-le" if raw[1:2] == b"\0" else "utf-8"
    return raw.decode(encoding, errors="replace")
