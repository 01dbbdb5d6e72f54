"""`correct`: a copy of the data with a review's decisions applied."""

import logging
import os
import shutil
import tempfile
from collections import Counter
from itertools import count
from pathlib import Path
from typing import Any

import pandas as pd

from lightning_bilevel import files
from lightning_bilevel.data.cache import home
from lightning_bilevel.data.class_names import plain
from lightning_bilevel.data.listing import is_image, list_images
from lightning_bilevel.errors import SetupError, quoted
from lightning_bilevel.labels.cleaning.decisions import Decisions
from lightning_bilevel.labels.cleaning.samples import digest_of, key_of, label_names
from lightning_bilevel.labels.cleaning.table import Table
from lightning_bilevel.labels.cleaning.table_files import in_memory, read_table

log = logging.getLogger(__name__)


def correct(
    data: Any,
    decisions: Any,
    output: files.Location | None = None,
    *,
    encoding: str | None = None,
    header: bool | None = None,
) -> Any:
    """A corrected copy of the data, in their own format. It changes nothing else, and overwrites nothing.

    Args:
        data: What `clean` was given: a file, a folder of class folders, or a DataFrame with its labels in a column.
        decisions: The page's decisions.csv, or a DataFrame such as `Cleaning.decisions()` gives. Decisions that were
            made on other data are refused.
        output: The new file or folder. A DataFrame needs none.
        encoding: As for `clean`.
        header: As for `clean`.

    Returns:
        `output`, or the new DataFrame.
    """
    decided = Decisions.read(decisions if isinstance(decisions, pd.DataFrame) else local(decisions))
    if isinstance(data, pd.DataFrame):
        if output is not None:
            raise SetupError("A corrected DataFrame is returned, so leave out `output` and save it as you like.")
        label = next((name for name in decided.label_columns if name in map(str, data.columns)), None)
        return _corrected(in_memory(data, label, "`data`"), decided) if decided.rows else data.copy()
    if output is None or not isinstance(data, str | os.PathLike):
        raise SetupError("`correct` takes a DataFrame, or else a path and an `output`.")
    source, output = local(data), files.located(output)
    if files.exists(output):
        raise SetupError(f"{output} exists, and is not overwritten. Pass another --output.")
    if not files.is_url(output) and output.resolve().is_relative_to(source.resolve()):
        raise SetupError(f"{output} is inside {source}, which must not change. Pass another --output.")
    parent = None if files.is_url(output) else output.absolute().parent
    if parent is not None:
        files.make_folder(parent)
    with tempfile.TemporaryDirectory(dir=parent, prefix=".correcting-") as folder:  # So that it is whole or absent.
        draft = Path(folder, "draft")
        if source.is_dir():
            _copy_folder(source, decided, draft)
        else:
            draft.write_bytes(_corrected(_read(source, decided, encoding, header), decided))
        _publish(draft, output)
    log.info("The corrected copy is %s.", output)
    return output


def local(path: Any) -> Path:
    if not (found := files.local_copy(files.located(path), home())).exists():
        raise SetupError(f"{path} does not exist.")
    return found


def _read(path: Path, decided: Decisions, encoding: str | None, header: bool | None) -> Table:
    name, bare = decided.label_columns[:2]
    try:
        return read_table(path, name, encoding, header)
    except SetupError:
        if bare == name:
            raise
        return read_table(path, bare, encoding, header)


def _corrected(table: Table, decided: Decisions) -> Any:
    labels, donors = label_names(table), dict[str, int]()
    for row, name in labels.items():
        donors.setdefault(name, row)
    spellings = [name for name, _ in reversed(Counter(labels.values()).most_common())]  # The commonest wins.
    changes = _changes(decided.on(table.digest(), labels, spellings), labels)
    assert table.rewrite is not None
    return table.rewrite({row: None if new is None else donors.get(new, new) for row, new in changes.items()})


def _changes(decided: dict[Any, str | None], labels: dict[Any, str]) -> dict[Any, str | None]:
    changes = {key: new for key, new in decided.items() if new is None or plain(new) != plain(labels[key])}
    dropped = sum(new is None for new in changes.values())
    log.info(
        "%d labels are changed, %d samples dropped and %d kept.",
        len(changes) - dropped,
        dropped,
        len(decided) - len(changes),
    )
    return changes


def _copy_folder(source: Path, decided: Decisions, target: Path) -> None:
    images = list_images(source)
    paths = {key_of(file.path, source): file.path.relative_to(source) for file in images}
    labels = {key_of(file.path, source): file.label for file in images}
    folders = {labels[key]: path.parts[0] for key, path in paths.items()}
    changes = _changes(decided.on(digest_of(source, images), labels, list(folders)), labels)
    if odd := [new for new in changes.values() if new is not None and new not in folders and not _is_folder_name(new)]:
        raise SetupError(f"The new class {quoted(odd[0])} cannot be the name of a folder.")
    walked = (Path(folder, name) for folder, _, names in os.walk(source) for name in names)
    others = [path.relative_to(source) for path in walked if not is_image(path.name) or path.parent == source]
    moves = [(path, path) for path in [*others, *(path for key, path in paths.items() if key not in changes)]]
    for key, new in changes.items():
        moves += [] if new is None else [(paths[key], Path(folders.get(new, new), *paths[key].parts[1:]))]
    for old, new_path in moves:
        if (source / old).is_file():
            names = (f"{new_path.stem}{f'-{number}' * bool(number)}{new_path.suffix}" for number in count())
            free = next(path for name in names if not (path := target / new_path.with_name(name)).exists())
            free.parent.mkdir(parents=True, exist_ok=True)
            shutil.copy2(source / old, free)
    target.mkdir(exist_ok=True)


def _is_folder_name(name: str) -> bool:
    return not (name.startswith(".") or set(name) & set("/\\:\0")) and len(name.encode(errors="replace")) < 256


def _publish(draft: Path, output: Any) -> None:
    if not files.is_url(output):
        draft.rename(output)
        return
    for file in filter(Path.is_file, draft.rglob("*") if draft.is_dir() else [draft]):
        with files.opened(files.located(output, *file.relative_to(draft).parts), "xb") as stream:
            stream.write(file.read_bytes())
