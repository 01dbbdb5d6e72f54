"""An oracle over given batches at a module's parameters, outside any Trainer."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from itertools import islice
from typing import Any

import torch
from lightning.pytorch import LightningDataModule
from lightning.pytorch.utilities import move_data_to_device
from lightning_utilities.core.apply_func import apply_to_collection
from torch import Tensor

from lightning_bilevel.certificate.whole_data import each_level
from lightning_bilevel.derivatives import NonFinite, Oracle, Problem
from lightning_bilevel.derivatives.batches import Part, count_rows, find_non_finite, is_pair, weigh
from lightning_bilevel.derivatives.blocks import Level, listed
from lightning_bilevel.derivatives.distributed.ranks import Ranks
from lightning_bilevel.derivatives.distributed.sharding import sharded_layers
from lightning_bilevel.derivatives.passes import Precision
from lightning_bilevel.derivatives.torch_compat.internals import uncompiled
from lightning_bilevel.errors import SetupError
from lightning_bilevel.training.history import device_config_of
from lightning_bilevel.training.side_runs import check_module


@contextmanager
def inspecting(
    module: Any, upper: Any, lower: Iterable[Any] | None, max_batches: int | None = None
) -> Iterator[tuple[Oracle, str]]:
    """On the device and in the precision of the latest fit. It also gives the data in words."""
    module = uncompiled(module)
    check_module(module)
    if lower is None and (isinstance(upper, LightningDataModule) or is_pair(upper)):
        upper, lower = each_level(module, upper, max_batches)
    config = device_config_of(module)
    with torch.inference_mode(False), torch.autocast(config.device.type, enabled=False), _on(module, config.device):
        ranks = Ranks.of_all() if sharded_layers(module) else Ranks()
        problem = Problem(module, ranks=ranks, held=listed(module.upper_parameters(), "upper_parameters"))
        for parameter, _ in problem.region.strays():
            raise SetupError(f"This point cannot be certified: {problem.region.name(parameter)} is outside its bounds.")
        with suppress(SetupError):  # A checkpoint may not have brought the solver back.
            problem.accepts_differences = module.solver.hessian_product == "finite_difference"
        upper_parts = _parts(upper, "upper", problem, max_batches)
        lower_parts = upper_parts if lower is upper else _parts(lower, "lower", problem, max_batches)
        parts: dict[Level, list[Part]] = {"upper": upper_parts, "lower": lower_parts}
        own = [sum(count_rows(part.batch) or 0 for part in level) for level in parts.values()]
        rows = [sum(counts) for counts in zip(*ranks.gather(lambda: own), strict=True)]
        data = f"{rows[0]} upper and {rows[1]} lower samples" if any(rows) else "the whole problem"
        if max_batches is not None and any(rows):
            data = f"a sample of {data}"
        precision = Precision.named(config.precision)
        data += f", in {config.precision}" * bool(precision.autocast)
        try:
            yield Oracle(problem, parts, precision=precision), data
        except NonFinite as failure:
            where = (find_non_finite(part.batch, f"{level} batch {index}") for level, index, part in _numbered(parts))
            cause = next(filter(None, where), "")
            raise SetupError(
                f"This point cannot be certified: {failure}, which is not finite. {cause}".strip()
            ) from None


def _numbered(parts: dict[Level, list[Part]]) -> Iterator[tuple[Level, int, Part]]:
    return ((level, index, part) for level in parts for index, part in enumerate(parts[level]))


@contextmanager
def _on(module: Any, device: torch.device) -> Iterator[None]:
    home = module.device
    try:
        if device != home:
            module.to(device)
        yield
    finally:
        if device != home:
            module.to(home)


def _parts(batches: Iterable[Any] | None, level: str, problem: Problem, limit: int | None) -> list[Part]:
    if batches is None:
        return [Part(None, 1.0)]
    if isinstance(batches, Tensor | dict) or not isinstance(batches, Iterable):
        raise SetupError(f"`{level}` got {type(batches).__name__}. Pass an iterable of batches: a loader or `[batch]`.")

    def adopt(tensor: Tensor) -> Tensor:
        tensor = tensor.clone() if tensor.is_inference() else tensor
        widen = tensor.is_floating_point() and problem.y.dtype == torch.float64  # As precision="64-true" does.
        return tensor.double() if widen else tensor

    with torch.random.fork_rng(devices=[]):  # Starting a DataLoader draws a random number.
        taken = [apply_to_collection(batch, Tensor, adopt, allow_frozen=True) for batch in islice(batches, limit)]
    if not taken:
        raise SetupError(f"`{level}` gave no batch. Pass at least one, or None for a loss without data.")
    return weigh([move_data_to_device(batch, problem.y.device) for batch in taken], problem.module.micro_batches)
