"""Validation data on which held-out rows would confirm a wrong answer."""

import zlib
from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

_TRAINING_ROWS, _VALIDATION_ROWS = 5000, 1000
_OVERLAP, _MISSING = 0.1, 0.02
"""The part of the validation rows that may be training rows, and of the training rows whose class they may lack."""
_LABELS = ("label", "labels", "target", "targets", "y", "class")


def find_doubt(training: Any, rows: Tensor, validation: Any, keys: list[Any]) -> str:
    """From a bounded sample of the `rows` of one dataset, and of the `keys` of the other."""
    chosen = rows[torch.randperm(len(rows))[:_TRAINING_ROWS]].tolist()
    seen = [_summary(training[row]) for row in chosen]
    held = [_summary(validation[keys[place]]) for place in torch.randperm(len(keys))[:_VALIDATION_ROWS].tolist()]
    contents, classes = Counter(content for content, _ in seen), Counter(label for _, label in seen)
    # Rows of a few discrete features coincide by chance, and then they do so among the training rows too.
    by_chance = sum(count for count in contents.values() if count > 1) / len(seen)
    shared = sum(content in contents for content, _ in held)
    if shared >= 3 and (shared / len(held) - 2 * by_chance) * len(rows) / len(seen) > _OVERLAP:
        return "Some validation rows are training rows too, so learning them by heart would count. Keep them apart."
    lacking = classes.keys() - {label for _, label in held}
    is_class = None not in classes and len(classes) <= min(len(seen) / 10, len(held) / 2)
    if is_class and sum(classes[label] for label in lacking) > _MISSING * len(seen):
        names = ", ".join(sorted(f"{label:g}" for label in lacking))
        return f"The validation data lack the class {names}, so the weights would drop it unnoticed. Add rows of it."
    return ""


def _summary(sample: Any) -> tuple[Any, float | None]:
    """A checksum of its input, and its class if it seems to have one."""
    label = sample[1] if isinstance(sample, tuple | list) and len(sample) > 1 else None
    if isinstance(sample, Mapping):
        label = next((sample[key] for key in _LABELS if key in sample), None)
    numbers = _numbers(label)
    content = b"".join(_bytes(part) for part in _parts(sample) if np.size(_numbers(part)) > 1 or isinstance(part, str))
    is_label = numbers is not None and numbers.size == 1
    return zlib.crc32(content) if content else object(), float(numbers.item()) if is_label else None


def _parts(item: Any) -> list[Any]:
    """At any depth. A list of numbers is one."""
    if not isinstance(item, Mapping | tuple | list) or _numbers(item) is not None:
        return [item]
    return [part for inner in (item.values() if isinstance(item, Mapping) else item) for part in _parts(inner)]


def _numbers(item: Any) -> Any:
    if isinstance(item, Tensor):
        return item.detach().cpu().double().numpy() if item.layout == torch.strided else None
    is_plain = isinstance(item, int | float | np.number) or (
        isinstance(item, list) and all(type(one) in (int, float) for one in item)
    )
    return np.asarray(item) if is_plain or (isinstance(item, np.ndarray) and item.dtype.kind in "biuf") else None


def _bytes(item: Any) -> bytes:
    return item.encode("utf-8", "replace") if isinstance(item, str) else bytes(_numbers(item).tobytes())
