"""Whether x has kept a network from learning. A dead network has no hypergradient, and no weaker x revives it."""

from lightning_bilevel.derivatives import Oracle, Pair

_SHRUNK, _INSENSITIVE = 0.25, 0.01


def has_collapsed(oracle: Oracle, start: Pair) -> bool:
    """Whether ‖y‖ is down to 25% of its start or, as with dead ReLUs, the median |∂f/∂yᵢ| to 1%."""
    size, first_size = oracle.read(oracle.y.norm(), start.y.norm())
    return size < _SHRUNK * first_size or sensitivity(oracle) < _INSENSITIVE * sensitivity(oracle, start)


def sensitivity(oracle: Oracle, at: Pair | None = None) -> float:
    return oracle.read(oracle.upper(at).y.abs().median())[0]
