"""Paths that may be fsspec URLs. `pathlib` would turn `memory://runs` into a local folder called `memory:`."""

import hashlib
import os
import re
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

from fsspec.core import url_to_fs
from fsspec.implementations.local import LocalFileSystem

from lightning_bilevel.errors import OutputExists, SetupError

Location = str | os.PathLike[str]


def is_url(path: Location) -> bool:
    return re.match(r"(\w+::)*[a-zA-Z][\w+.-]+://", os.fspath(path)) is not None


def located(path: Location, *names: str) -> Any:
    """A `Path`, or for a URL a string."""
    if not is_url(path):
        return Path(os.path.expanduser(path), *names)
    return "/".join([os.fspath(path).removesuffix("/"), *names]) if names else os.fspath(path)


def system_of(path: Location) -> tuple[Any, str]:
    """The file system, and the path within it."""
    if not is_url(path):
        return LocalFileSystem(), os.path.abspath(path)
    try:
        system, inner = url_to_fs(os.fspath(path))
    except (ImportError, ValueError) as error:
        raise SetupError(f"{path} is on a file system that fsspec cannot open: {error}") from error
    return system, inner


def make_folder(path: Location) -> None:
    system, inner = system_of(path)
    system.makedirs(inner, exist_ok=True)


def exists(path: Location) -> bool:
    if not is_url(path):
        return os.path.lexists(path)
    system, inner = system_of(path)
    return bool(system.exists(inner))


def same(first: Location, second: Location) -> bool:
    if is_url(first) or is_url(second):
        return system_of(first) == system_of(second)
    return Path(first).resolve() == Path(second).resolve()


def opened(path: Location, mode: str = "rb") -> IO[Any]:
    """Text is UTF-8 with its line ends as they are. Writing makes the folder."""
    text: dict[str, Any] = {} if "b" in mode else {"encoding": "utf-8", "errors": "backslashreplace", "newline": ""}
    if not is_url(path):
        if "r" not in mode:
            Path(path).parent.mkdir(parents=True, exist_ok=True)
        return open(path, mode, **text)
    system, inner = system_of(path)
    if "r" not in mode:
        system.makedirs(inner.rpartition("/")[0], exist_ok=True)
    stream: IO[Any] = system.open(inner, mode.replace("x", "w"), **text)
    return stream


@contextmanager
def creating(path: Location) -> Iterator[Path]:
    """A local draft, file or folder, that gets the name `path` once it is whole, and only if that is still free."""
    try:
        _check_free(path)
        if beside := None if is_url(path) else Path(path).absolute().parent:
            beside.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=beside, prefix=".draft-") as folder:
            yield (draft := Path(folder, "draft"))
            _check_free(path)
            (_upload if is_url(path) else _rename)(draft, path)
    except OSError as error:
        raise SetupError(f"{path} was not written: {error}") from error


def _check_free(path: Location) -> None:
    if exists(path):
        raise OutputExists(f"{path} exists, and is not overwritten. Pass another --output.")


def _rename(draft: Path, path: Location) -> None:
    """A rename would replace a file that came since the last look, which a hard link never does."""
    try:
        os.link(draft, path)
    except OSError:  # The name is taken, the draft is a folder, or the file system has no links.
        _check_free(path)
        draft.rename(path)


def _upload(draft: Path, url: Location) -> None:
    try:
        for file in filter(Path.is_file, draft.rglob("*") if draft.is_dir() else [draft]):
            with opened(located(url, *file.relative_to(draft).parts), "xb") as stream, file.open("rb") as source:
                shutil.copyfileobj(source, stream)
    except BaseException:
        remove(url)
        raise


def remove(path: Location) -> None:
    """A file or a folder, if it is there."""
    if not is_url(path) and os.path.isdir(path):
        shutil.rmtree(path, ignore_errors=True)
    elif exists(path):
        system, inner = system_of(path)
        for file in system.find(inner) if is_url(path) else [inner]:  # `rm` would take brackets for a pattern.
            system.rm_file(file)


def copy(source: Location, target: Location) -> None:
    """A file or a folder, if it is there."""
    (system, inner), (_, destination) = system_of(source), system_of(target)
    for file in system.find(inner):  # `mv` would take brackets for a pattern.
        moved = f"{destination}{file.removeprefix(inner)}"
        system.makedirs(moved.rpartition("/")[0], exist_ok=True)
        with system.open(file, "rb") as old, system.open(moved, "wb") as new:
            shutil.copyfileobj(old, new)


def move(source: Location, target: Location) -> None:
    copy(source, target)
    remove(source)


def local_copy(path: Location, cache: Path) -> Path:
    """The path itself, or a copy in `cache` of what a URL holds. Only files that have changed are fetched again."""
    if not is_url(path):
        return Path(os.path.expanduser(path))
    system, inner = system_of(path)
    inner = inner.rstrip("/")
    if not system.exists(inner):
        raise SetupError(f"{path} does not exist.")
    home = cache / "remote" / hashlib.sha256(os.fsencode(path)).hexdigest()[:16]
    root = home / "files" / (inner.rpartition("/")[2] or "root")
    found = system.find(inner, detail=True)
    names = {name: Path(os.path.normpath(f"{root}{name.removeprefix(inner)}")) for name in found}
    copies = {name: copy for name, copy in names.items() if copy.is_relative_to(root) and not name.endswith("/")}
    for outdated in {file for file in root.rglob("[!.]*") if file.is_file()} - set(copies.values()):
        outdated.unlink()
    for name, copy in copies.items():
        stamp = home / hashlib.sha256(os.fsencode(name)).hexdigest()
        version = repr(sorted(found[name].items())).encode()
        if not (copy.exists() and stamp.exists() and stamp.read_bytes() == version):
            copy.parent.mkdir(parents=True, exist_ok=True)
            with system.open(name) as source, tempfile.NamedTemporaryFile(dir=home, delete=False) as draft:
                shutil.copyfileobj(source, draft)
            os.replace(draft.name, copy)
            stamp.write_bytes(version)
    return root


def origin_of(file: Path, copy: Path, source: Location) -> Any:
    """Where a file inside a `local_copy` came from."""
    return located(source, *file.relative_to(copy).parts) if is_url(source) and file.is_relative_to(copy) else file
