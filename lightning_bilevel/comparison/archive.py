"""What an earlier comparison wrote is moved aside, and never overwritten."""

from functools import cached_property
from itertools import count

from lightning_bilevel import files

_REPORTS = ("summary.md", "results.csv", "curves.csv", "search.csv", "steps.png", "time.png", "gradients.png")


class Archive:
    """The next free `earlier/version_N` of a comparison's folder. It is made only if something is moved there."""

    def __init__(self, folder: files.Location) -> None:
        self._folder = folder

    @cached_property
    def _path(self) -> str:
        paths = (f"{self._folder}/earlier/version_{number}" for number in count())
        return next(path for path in paths if not files.exists(path))

    def take(self, name: str) -> None:
        """A file or a folder, by its path within the comparison's."""
        if files.exists(source := f"{self._folder}/{name}"):
            files.move(source, f"{self._path}/{name}")

    def take_reports(self) -> None:
        for name in _REPORTS:
            self.take(name)
