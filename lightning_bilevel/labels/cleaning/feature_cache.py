"""Keeps each encoded sample by its content, so that moving a file or correcting a label costs nothing."""

import hashlib
import logging
import uuid
from collections.abc import Callable, Sequence
from pathlib import Path

import torch
from torch import Tensor

from lightning_bilevel.bars import progress
from lightning_bilevel.data import cache

log = logging.getLogger(__name__)

_BATCH, _SHARD = 32, 1024


def digest(content: bytes) -> str:
    return hashlib.blake2b(content, digest_size=16).hexdigest()


def file_digest(path: Path) -> str:
    try:
        return digest(path.read_bytes())
    except OSError as error:  # The encoder names such a file.
        return str(error.errno)


def encoded(encoder: str, keys: Sequence[str], encode: Callable[[list[int]], Tensor]) -> Tensor:
    """A row for each key. `encode` gets the places of a few that the cache lacks, in order, and gives their rows.

    Rows are saved as they come, so a run that is stopped goes on where it was. Rows with a NaN are not saved.
    """
    folder = cache.home() / "features" / digest(encoder.encode(errors="replace"))
    places = {key: place for place, key in enumerate(keys)}
    rows: dict[str, Tensor] = {}
    for file in sorted(folder.glob("*.pt")):
        stored = cache.read(file)
        if wanted := {key: row for row, key in enumerate(stored.get("keys", ())) if key in places}:
            rows.update(zip(wanted, stored["features"][list(wanted.values())], strict=True))
    missing, saved = [place for key, place in places.items() if key not in rows], True
    with progress(None if missing else False, desc="Encoding", total=len(places), initial=len(rows)) as bar:
        for start in range(0, len(missing), _SHARD):
            shard, pieces = missing[start : start + _SHARD], []
            for first in range(0, len(shard), _BATCH):
                pieces.append(encode(shard[first : first + _BATCH]))
                bar.update(len(pieces[-1]))
            names, features = [keys[place] for place in shard], torch.cat(pieces)
            rows.update(zip(names, features, strict=True))
            sound = features.isfinite().all(1)
            if sound.any():
                contents = {"keys": [names[row] for row in sound.nonzero()[:, 0]], "features": features[sound]}
                saved &= cache.write(folder / f"{uuid.uuid4().hex}.pt", contents)
    if not saved:
        log.warning("%s is not writable, so every run encodes again. XDG_CACHE_HOME moves it.", folder)
    return torch.stack([rows[key] for key in keys])
