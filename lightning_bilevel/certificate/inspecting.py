"""An oracle over given batches at a module's parameters, outside any Trainer."""

from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import torch
from lightning.pytorch import LightningDataModule, Trainer
from lightning.pytorch.plugins import Precision as PrecisionPlugin
from lightning_utilities.core.apply_func import apply_to_collection
from torch import Tensor

from lightning_bilevel.certificate.whole_data import each_level
from lightning_bilevel.derivatives import NonFinite, Oracle, Problem, randomness
from lightning_bilevel.derivatives.batches import Part, count_rows, find_non_finite, weigh
from lightning_bilevel.derivatives.blocks import Level, listed
from lightning_bilevel.derivatives.distributed.ranks import Ranks
from lightning_bilevel.derivatives.distributed.sharding import sharded_layers
from lightning_bilevel.derivatives.torch_compat.internals import uncompiled
from lightning_bilevel.errors import SetupError
from lightning_bilevel.training.history import History, device_config_of
from lightning_bilevel.training.loss_context import BatchTransfer, side_oracle
from lightning_bilevel.training.side_runs import SILENT, attached_trainer, check_module, preserving_data, quiet_trainer


@contextmanager
def inspecting(
    module: Any, upper: Any, lower: Iterable[Any] | None, max_batches: int | None = None
) -> Iterator[tuple[Oracle, str]]:
    """On the device and in the precision of the latest fit. It also gives the data in words."""
    module = uncompiled(module)
    check_module(module)
    config = device_config_of(module)
    with torch.inference_mode(False), _on(module, config.device), History.of(module).as_fitted(module):
        plugin = config.plugin(attached_trainer(module))
        batches = _batches(module, upper, lower, plugin, max_batches)
        ranks = Ranks.of_all() if sharded_layers(module) else Ranks()
        problem = Problem(module, ranks=ranks, held=listed(module.upper_parameters(), "upper_parameters"))
        for parameter, _ in problem.region.strays():
            raise SetupError(f"This point cannot be certified: {problem.region.name(parameter)} is outside its bounds.")
        with suppress(SetupError):  # A checkpoint may not have brought the solver back.
            problem.accepts_differences = module.solver.hessian_product == "finite_difference"
        parts = {level: weigh(own or [None], module.micro_batches) for level, own in batches.items()}
        own = [sum(count_rows(part.batch) or 0 for part in level) for level in parts.values()]
        rows = [sum(counts) for counts in zip(*ranks.gather(lambda: own), strict=True)]
        data = f"{rows[0]} upper and {rows[1]} lower samples" if any(rows) else "the whole problem"
        if max_batches is not None and any(rows):
            data = f"a sample of {data}"
        data += f", in {config.precision}" if config.precision.endswith("mixed") else ""
        try:
            with side_oracle(problem, parts, plugin) as oracle:
                yield oracle, data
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


def _batches(module: Any, upper: Any, lower: Any, plugin: PrecisionPlugin, limit: int | None) -> Any:
    datamodule = upper if isinstance(upper, LightningDataModule) else None
    transfer, trainer = BatchTransfer(module, datamodule, plugin, module.device), attached_trainer(module)
    with ExitStack() as stack, preserving_data(datamodule), randomness.preserved(randomness.HOST):
        if transfer.has_hooks and trainer is None:  # A hook may ask it for the stage.
            with quiet_trainer():
                module.trainer = trainer = Trainer(accelerator="cpu", **SILENT)
            stack.callback(setattr, module, "trainer", None)
        if transfer.has_hooks and datamodule is not None:
            datamodule.trainer = trainer
        batches = each_level(module, upper, lower, transfer, limit)
    return apply_to_collection(batches, Tensor, lambda t: t.clone() if t.is_inference() else t, allow_frozen=True)
