"""Callbacks in any of the forms that Lightning takes."""

from collections.abc import Iterable

from lightning.pytorch import Callback


def callback_list(given: Callback | Iterable[Callback] | None) -> list[Callback]:
    return [given] if isinstance(given, Callback) else list(given or [])
