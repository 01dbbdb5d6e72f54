"""Random state that depends only on a seed and a position, so that it can be replayed and resumed."""

import hashlib
import random
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from typing import Any, NamedTuple

import numpy as np
import torch

_CHUNK = 2**16
"""A random vector is drawn in pieces, so that a process can draw its own part alone."""


class Source(NamedTuple):
    """A global random generator."""

    get_state: Callable[[], Any]
    set_state: Callable[[Any], Any]
    seed: Callable[[int], Any]


TORCH = Source(torch.get_rng_state, torch.set_rng_state, torch.default_generator.manual_seed)
OTHERS = {
    "python": Source(random.getstate, random.setstate, random.seed),
    "numpy": Source(np.random.get_state, np.random.set_state, lambda seed: np.random.seed(seed % 2**32)),
}
HOST = [TORCH, *OTHERS.values()]


def torch_sources(device: torch.device) -> list[Source]:
    """Torch's generator on the host, and the one on `device` if that has its own."""
    if device.type in ("cpu", "meta"):
        return [TORCH]
    backend = torch.get_device_module(device)

    def seed(number: int) -> None:
        # `manual_seed` reaches only the current device, which need not be the module's.
        with backend.device(device) if hasattr(backend, "device") else nullcontext():
            backend.manual_seed(number)

    return [TORCH, Source(lambda: backend.get_rng_state(device), lambda to: backend.set_rng_state(to, device), seed)]


def derive_seed(*position: int | str) -> int:
    """A seed that is the same in every process and unrelated to that of any other position."""
    return int.from_bytes(hashlib.blake2b(repr(position).encode(), digest_size=7).digest(), "little")


def normal(like: torch.Tensor, *position: int | str) -> torch.Tensor:
    """A normal random vector that is the same on every rank and device."""
    return normal_range(0, like.numel(), like.numel(), like.dtype, position).view(like.shape).to(like.device)


def normal_range(start: int, count: int, total: int, dtype: torch.dtype, position: Sequence[int | str]) -> torch.Tensor:
    """`count` entries, on the host, of such a vector of length `total`."""
    generator = torch.Generator()
    result = torch.empty(count, dtype=dtype, device=generator.device)
    for first in range(start - start % _CHUNK, start + count if count else 0, _CHUNK):
        generator.manual_seed(derive_seed(*position, *([first] if first else [])))
        chunk = torch.randn(min(_CHUNK, total - first), generator=generator, dtype=dtype, device=generator.device)
        part = chunk[max(start - first, 0) : start + count - first]
        result[max(first - start, 0) :][: len(part)] = part
    return result


@contextmanager
def preserved(sources: Sequence[Source]) -> Iterator[None]:
    """Put the generators back as they were."""
    states = [source.get_state() for source in sources]
    try:
        yield
    finally:
        for source, state in zip(sources, states, strict=True):
            source.set_state(state)


def seed_host(seed: int) -> None:
    for source in HOST:
        source.seed(seed)


@contextmanager
def seeded(seed: int, device: torch.device | None = None) -> Iterator[None]:
    """Start every generator on the host from `seed`, and that of `device`, and put them back afterwards."""
    with preserved(sources := all_sources(device)):
        for source in sources:
            source.seed(seed)
        yield


def all_sources(device: torch.device | None) -> list[Source]:
    return HOST + (torch_sources(device)[1:] if device else [])
