"""When two spellings name one class."""

import unicodedata
from collections.abc import Sequence


def cased(name: object) -> str:
    """The same for names that differ only in spaces, or in how an accent is encoded."""
    return " ".join(unicodedata.normalize("NFKC", str(name)).split())


def plain(name: object) -> str:
    """As `cased`, and whatever the case."""
    return cased(name).casefold()


def find(name: object, names: Sequence[object]) -> int | None:
    """The place of `name`, or else of the one name that differs from it in spelling alone."""
    if name in names:
        return names.index(name)
    alike = [place for place, other in enumerate(names) if plain(other) == plain(name)]
    return alike[0] if len(alike) == 1 else None
