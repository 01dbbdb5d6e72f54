"""The errors that the library raises on purpose, and the checks of options that raise them."""

import logging
import math
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from numbers import Integral, Real


class BilevelError(Exception):
    """A failure whose message is written for the user. The CLI prints it without a traceback."""


class SetupError(BilevelError, ValueError):
    """The problem, its data, an option or a checkpoint cannot be used as given."""


class OutputExists(SetupError):
    """A result would overwrite something."""


class BadStart(SetupError):
    """A loss is not finite where the run begins."""


class DivergenceError(BilevelError, RuntimeError):
    """A value turned non-finite during the run, and the solver could not recover."""


@contextmanager
def harmless(what: str) -> Iterator[None]:
    """For a report on work that is done. It logs, since a warning can be turned into an error."""
    try:
        yield
    except Exception as error:
        logging.getLogger(__name__).warning("%s: %s: %s. The fit itself is whole.", what, type(error).__name__, error)


def quoted(value: object, most: int = 100) -> str:
    """A user's value for a message: on one line, and cut short."""
    text = " ".join(repr(value).split("\n"))
    return text if len(text) <= most else f"{text[: most - 3]}..."


def listing(names: Iterable[object], most: int = 20) -> str:
    """A user's names for a message."""
    shown = [quoted(name, 60) for name in names]
    return ", ".join(shown[:most]) + (f" and {len(shown) - most} more" if len(shown) > most else "") or "none"


def check_number(
    name: str,
    value: object,
    *,
    above: float | None = None,
    at_least: float | None = None,
    below: float | None = None,
) -> float:
    """Return `value` as a float, or say which range the option `name` must lie in."""
    if isinstance(value, Real) and not isinstance(value, bool):
        number = float(value)
        if (
            math.isfinite(number)
            and (above is None or number > above)
            and (at_least is None or number >= at_least)
            and (below is None or number < below)
        ):
            return number
    bounds = {"above": above, "at least": at_least, "below": below}
    wanted = " and".join(f" {word} {bound:g}" for word, bound in bounds.items() if bound is not None)
    raise SetupError(f"`{name}` got {quoted(value)}. Pass a finite number{wanted}.")


def check_count(name: str, value: object, *, at_least: int = 1) -> int:
    """Return `value` as an int, or say that the option `name` must be a whole number."""
    if isinstance(value, Integral) and not isinstance(value, bool) and int(value) >= at_least:
        return int(value)
    raise SetupError(f"`{name}` got {quoted(value)}. Pass a whole number, at least {at_least}.")


def check_choice(name: str, value: object, choices: Collection[object]) -> None:
    """Say which values the option `name` takes, unless `value` is one of them."""
    if value not in tuple(choices):
        raise SetupError(f"`{name}` got {quoted(value)}. Pass one of {', '.join(map(repr, choices))}.")
