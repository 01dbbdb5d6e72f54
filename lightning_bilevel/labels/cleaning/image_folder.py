"""A folder of class folders, as a table of paths and labels."""

import hashlib
import logging
import os
import shutil
import unicodedata
from collections import defaultdict
from functools import cached_property
from itertools import count
from pathlib import Path

import pandas as pd

from lightning_bilevel import files
from lightning_bilevel.data.listing import is_image, list_images
from lightning_bilevel.errors import SetupError, listing, quoted
from lightning_bilevel.labels.cleaning.feature_cache import file_digest
from lightning_bilevel.labels.cleaning.table import Changes, Table

log = logging.getLogger(__name__)


class ImageFolder(Table):
    """`source` is what the user calls it: the `folder` itself, or the URL that it was fetched from."""

    key = "path"

    def __init__(self, folder: Path, source: files.Location) -> None:
        self.folder, self.images = folder, list_images(folder)
        self.given = self.labels = {row: image.label for row, image in enumerate(self.images)}
        index = pd.Index([str(files.origin_of(image.path, folder, source)) for image in self.images], name=self.key)
        super().__init__(str(folder), [""], pd.Series(self.labels).to_frame(), 0, index, self._write)

    def key_of(self, row: int) -> str:
        """The same on every system, and safe to write in UTF-8."""
        name = self.images[row].path.relative_to(self.folder).as_posix().encode(errors="backslashreplace").decode()
        return unicodedata.normalize("NFC", name)

    def where(self, row: int) -> str:
        return self.key_of(row)

    @cached_property
    def digest(self) -> str:
        """Of the images' names and sizes, which is all that earlier decisions carry, and then of their bytes."""
        paths = [image.path for image in self.images]
        sizes = [(self.key_of(row), path.stat().st_size if path.exists() else 0) for row, path in enumerate(paths)]
        parts = (sizes, list(map(file_digest, paths)))
        return "d" + "".join(hashlib.blake2b(ascii(part).encode(), digest_size=8).hexdigest() for part in parts)

    def _write(self, changes: Changes, target: Path) -> None:
        """A file that is named like an image beside it, such as its caption, shares that image's fate."""
        images = [image.path.relative_to(self.folder) for image in self.images]
        roots = {self.folder, *(image.path.parent for image in self.images)}  # The walk enters no linked folder.
        found = {Path(place, name) for root in roots for place, _, names in os.walk(root) for name in names}
        others, beside = {path.relative_to(self.folder) for path in found} - set(images), defaultdict(list)
        for path in (path for path in others if not is_image(path.name)):
            beside[path.with_suffix("")].append(path)
        bundles = [[image, *beside[image], *beside[image.with_suffix("")]] for image in images]
        others -= {path for bundle in bundles for path in bundle}
        copies = {path: path for path in others.union(*(one for row, one in enumerate(bundles) if row not in changes))}
        stems = {str(path.with_suffix("")).casefold() for path in copies}
        for row, change in ((row, change) for row, change in changes.items() if change is not None):
            old = images[row]
            new = Path(images[change].parts[0] if isinstance(change, int) else _folder_name(change), *old.parts[1:-1])
            names = (old.stem + (f"-{number}" if number else "") for number in count())
            stem = next(name for name in names if str(new / name).casefold() not in stems)
            stems.add(str(new / stem).casefold())
            copies |= {new / (stem + path.name.removeprefix(old.stem)): path for path in bundles[row]}
            if stem != old.stem:
                log.warning("%s is now %s%s, since its name was taken there.", old, new / stem, old.suffix)
        target.mkdir()
        for new, old in copies.items():
            (target / new).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy2(self.folder / old, target / new, follow_symlinks=(self.folder / old).exists())
        if shared := [str(path) for row in changes for path in bundles[row][1:]]:
            log.info("These files moved, or were dropped, with their images: %s.", listing(shared))
        if changes and (loose := sorted(map(str, others))):
            log.warning("These are copied as they are, with any old paths in them: %s.", listing(loose))


def _folder_name(name: str) -> str:
    if name.startswith(".") or set(name) & set("/\\:\0") or len(name.encode(errors="replace")) > 255:
        raise SetupError(f"The new class {quoted(name)} cannot be the name of a folder.")
    return name
