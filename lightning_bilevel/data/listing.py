"""Finds the images in folders of class folders, each file once, however the folders link or nest."""

import heapq
import logging
import os
import re
import unicodedata
from collections import Counter
from collections.abc import Hashable, Iterator
from pathlib import Path
from typing import NamedTuple

from lightning_bilevel.errors import SetupError, listing

log = logging.getLogger(__name__)

# HEIC is listed so that such a file is named as unreadable, and not passed over, where Pillow lacks the plugin.
_IMAGE = re.compile(r"\.(jpe?g|jpe|jfif|png|bmp|gif|tiff?|webp|p[pgb]m|avif|jp2|hei[cf])", re.IGNORECASE)
_CLUTTER = {"__MACOSX", "@eaDir", "__pycache__", "$RECYCLE.BIN"}
_SPLIT = re.compile(r"(train|val|valid|validation|dev|eval|test)(ing)?([_ -]?(set|data|images))?\d*", re.IGNORECASE)


class LabelledFile(NamedTuple):
    path: Path
    label: str


def is_image(name: str) -> bool:
    return bool(_IMAGE.fullmatch(os.path.splitext(name)[1]))


def list_images(folder: Path) -> list[LabelledFile]:
    """Every image under `folder/<class>/`, at any depth, in an order that no file system decides."""
    return _list(folder, None, set())


def list_both(train: Path, trusted: Path | None = None) -> tuple[list[LabelledFile], list[LabelledFile]]:
    """The images of two folders. One that is in both counts as trusted."""
    if trusted is None:
        return list_images(train), []
    if train.is_dir() and _identity(train) == _identity(trusted):
        raise SetupError(f"{train} is given for both sets. Leave the trusted set out, or pass another folder.")
    taken: set[Hashable] = set()
    second = _list(trusted, train, taken)
    return _list(train, trusted, taken), second


def _list(folder: Path, other: Path | None, taken: set[Hashable]) -> list[LabelledFile]:
    if not folder.is_dir():
        raise SetupError(f"{folder} is not a folder. Pass one that holds a folder of images for each class.")
    found, own, skipped = [], set(), Counter[str]()
    for parts, path in _walk(folder, other, skipped):
        if not is_image(path.name):
            skipped["not an image"] += 1
        elif len(parts) == 1:
            skipped["outside the class folders"] += 1
        elif (identity := _identity(path)) in own:
            skipped["a link to an image that is listed"] += 1
        elif identity in taken:
            skipped["also in the trusted set"] += 1
        else:
            own.add(identity)
            found.append(LabelledFile(path, _composed(parts[0])))
    taken |= own
    counts = "; ".join(f"{count} {reason}" for reason, count in skipped.most_common())
    if not found:
        raise SetupError(
            f"{folder} has no images in class folders{f' (skipped: {counts})' if skipped else ''}. Lay them out as "
            f"{folder}/<class>/<image>."
        )
    names = sorted({file.label for file in found})
    if 2 * len(splits := list(filter(_SPLIT.fullmatch, names))) > len(names):
        raise SetupError(
            f"The folders {listing(splits)} in {folder} are splits, not classes. Pass one that holds a folder of "
            f"images for each class, such as {folder / splits[0]}."
        )
    if skipped:
        log.warning("Skipped %d in %s: %s.", skipped.total(), folder, counts)
    return sorted(found, key=lambda file: (file.label, _composed(str(file.path))))


def _walk(folder: Path, other: Path | None, skipped: Counter[str]) -> Iterator[tuple[tuple[str, ...], Path]]:
    """What is reached through fewer links comes first, so that a file keeps the class of the folder that holds it."""
    visited = {_identity(place) for root in (folder, other) if root for place in (root, *root.resolve().parents)}
    visited.discard(_identity(folder))
    waiting: list[tuple[int, int, tuple[str, ...], bool]] = [(0, 0, (), True)]
    while waiting:
        links, depth, parts, is_folder = heapq.heappop(waiting)
        path = folder.joinpath(*parts)
        if not is_folder:
            yield parts, path
        elif (identity := _identity(path)) in visited and (links or (other and identity == _identity(other))):
            skipped["a folder that leads back, or to the other set"] += 1
        else:
            visited.add(identity)
            for entry in os.scandir(path):
                if entry.name.startswith(".") or entry.name in _CLUTTER:
                    skipped["hidden"] += 1
                else:
                    item = (links + entry.is_symlink(), depth + 1, (*parts, entry.name), os.path.isdir(entry))
                    heapq.heappush(waiting, item)


def _identity(path: Path) -> Hashable:
    try:
        status = path.stat()
    except OSError:  # A broken link, which the reader will name.
        return path
    return (status.st_dev, status.st_ino) if status.st_ino else path.resolve()


def _composed(name: str) -> str:
    """macOS spells an accent as two code points where other systems use one."""
    return unicodedata.normalize("NFC", name)
