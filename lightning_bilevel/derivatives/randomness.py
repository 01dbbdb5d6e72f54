"""Random state that depends only on a seed and a position, so that it can be replayed and resumed."""

import hashlib
import random
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import torch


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
    if device == torch.default_generator.device:
        return [TORCH]
    backend = torch.get_device_module(device)
    on_device = Source(
        lambda: backend.get_rng_state(device),
        lambda state: backend.set_rng_state(state, device),
        backend.manual_seed,
    )
    return [TORCH, on_device]


def derive_seed(*position: int | str) -> int:
    """A seed that is the same in every process and unrelated to that of any other position."""
    return int.from_bytes(hashlib.blake2b(repr(position).encode(), digest_size=7).digest(), "little")


def normal(like: torch.Tensor, *position: int | str) -> torch.Tensor:
    """A normal random vector that is the same on every rank and device."""
    generator = torch.Generator().manual_seed(derive_seed(*position))
    return torch.randn(like.shape, generator=generator, dtype=like.dtype, device=generator.device).to(like.device)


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
def seeded(seed: int) -> Iterator[None]:
    """Start every generator on the host from `seed`, and put them back afterwards."""
    with preserved(HOST):
        seed_host(seed)
        yield
