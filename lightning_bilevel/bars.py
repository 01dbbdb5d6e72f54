"""Progress bars, which belong on a terminal and not in a log."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from tqdm.auto import tqdm

_hidden = ContextVar("hidden", default=False)


def is_watched() -> bool:
    """Whether the output goes to a terminal or a notebook, and bars are not `hidden`."""
    return not _hidden.get() and ("ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty()))


@contextmanager
def hidden(hide: bool = True) -> Iterator[None]:
    token = _hidden.set(hide)
    try:
        yield
    finally:
        _hidden.reset(token)


def progress(show: bool | None, **options: Any) -> Any:
    """A tqdm bar. With a `show` of None it is drawn only if someone watches."""
    return tqdm(disable=not (is_watched() if show is None else show), **options)
