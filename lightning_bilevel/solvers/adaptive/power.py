"""The power iteration that follows ‖H‖ through a run."""

from torch import Tensor
from torch.linalg import vector_norm

from lightning_bilevel.derivatives import LowerGradient, Oracle
from lightning_bilevel.solvers.adaptive.metric import Metric


def first_probe(oracle: Oracle, lower: LowerGradient, metric: Metric) -> Tensor:
    """A rough top eigenvector, from the metric or else from two products."""
    probe = _unit(oracle.normal(oracle.y, "probe")) + 0.9 * _unit(lower.y)  # Unequal, so they cannot cancel.
    if metric.known:
        return metric.stiffest(probe)
    for _ in range(2):
        probe = _unit(oracle.product(lower, probe).y) + 1e-2 * _unit(probe)
    return probe


def power_round(
    oracle: Oracle, lower: LowerGradient, probe: Tensor, noisy: bool, with_mean: bool
) -> tuple[Tensor, list[Tensor]]:
    """The next probe, and for this one p: ‖Hp‖, ⟨p, Hp⟩ and, if asked for, H's mean curvature."""
    probe, mean = _unit(probe), []
    if with_mean:
        # The probe is nearly an eigenvector, so the same product measures a random direction across it.
        across = oracle.normal(oracle.y, "across")
        across = _unit(across - (across @ probe) * probe)
        image = oracle.product(lower, probe + across).y
        mean = [image @ across]
        image = image - mean[0] * across
    else:
        image = oracle.product(lower, probe).y
    along = image @ probe
    # Keeping part of the old vector averages over batches, and survives an H that is zero for a while.
    probe = _unit(image) * along.sign().add(0.5).sign() + (0.5 if noisy else 1e-2) * probe
    if not noisy:  # v brings in a direction that has only now become stiff.
        probe = probe + 0.05 * _unit(lower.y)
    return probe, [vector_norm(image), along, *mean]


def _unit(vector: Tensor) -> Tensor:
    return vector.div(vector_norm(vector)).nan_to_num_(0.0, 0.0, 0.0)
