"""The paper's map A and its exact penalty h_β at a module's parameters."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from lightning_bilevel.certificate.inspecting import inspecting
from lightning_bilevel.derivatives import Oracle
from lightning_bilevel.errors import SetupError, check_count, check_number
from lightning_bilevel.solvers.dissolving import penalised


@dataclass(frozen=True)
class Dissolved:
    """What `dissolve` found.

    Attributes:
        parameters: A(z) = z - J(JᵀJ)⁻¹v by name, which `load_state_dict(..., strict=False)` takes.
        value: h_β(z) = f(A(z)) + ½β‖v‖².
        converged: Whether the iteration for A did.
    """

    parameters: dict[str, Tensor]
    value: float
    converged: bool


def dissolve(
    module: Any,
    upper: Iterable[Any] | None = None,
    lower: Iterable[Any] | None = None,
    *,
    penalty: float = 5.0,
    max_iterations: int = 200,
) -> Dissolved:
    """One Gauss–Newton step towards feasibility, and the exact penalty. It forms no matrix and changes nothing.

    Args:
        module: A `BilevelLightningModule` without bounds or proximal terms.
        upper: Batches for the upper loss, or None for a loss without data.
        lower: Batches for the lower loss, or None for a loss without data.
        penalty: β.
        max_iterations: Each costs two Hessian-vector products over all batches.

    Example:
        >>> from lightning_bilevel import QuarticProblem
        >>> sorted(dissolve(QuarticProblem()).parameters)
        ['x', 'y']
    """
    with inspecting(module, upper, lower) as (oracle, _):
        return dissolve_at(
            oracle, check_number("penalty", penalty, at_least=0), check_count("max_iterations", max_iterations)
        )


def dissolve_at(oracle: Oracle, penalty: float, iterations: int) -> Dissolved:
    problem = oracle.problem
    if problem.region:
        raise SetupError("Constraint dissolving needs a smooth constraint, so no bounds and no proximal terms.")
    found = penalised(oracle, oracle.origin, penalty, iterations)
    pieces = (*problem.x.unflatten(found.image.x), *problem.y.unflatten(found.image.y))
    names = map(problem.region.name, problem.x.parameters + problem.y.parameters)
    return Dissolved(dict(zip(names, pieces, strict=True)), found.value, found.converged)
