"""When two spellings name one class."""

import unicodedata
from collections.abc import Sequence


def plain(name: object) -> str:
    """The same for names that differ only in case, in spaces, or in how an accent is encoded."""
    return " ".join(unicodedata.normalize("NFKC", str(name)).casefold().split())


def find(name: object, names: Sequence[object]) -> int | None:
    """The place of `name`, or else of the one name that differs from it in spelling alone."""
    if name in names:
        return names.index(name)
    alike = [place for place, other in enumerate(names) if plain(other) == plain(name)]
    return alike[0] if len(alike) == 1 else None
