"""How the steps shrink over a run, as a share of their full size."""

from lightning_bilevel.derivatives import Oracle


def lower_decay(oracle: Oracle) -> float:
    """For y under noise: constant and then a ramp to zero, or a slow decay if the end is unknown."""
    if oracle.horizon is None or oracle.clock >= oracle.horizon:
        return float((1 + oracle.clock / 500) ** -0.5)
    return min(1.0, (1 - oracle.clock / oracle.horizon) / 0.7)


def upper_decay(oracle: Oracle) -> float:
    """For x, which must slow down even without noise, since f may have kinks. It stops before y does."""
    if oracle.horizon is None or oracle.clock >= oracle.horizon:
        return float((1 + oracle.clock / 200) ** -0.6)
    done = oracle.clock / oracle.horizon
    return float((1 + 10 * done) ** -0.6 * min(1.0, ((1 - done) / 0.4) ** 2))
