"""The subcommands that Lightning lacks. LightningCLI takes each one from a method of the Trainer."""

from collections.abc import Iterable, Mapping
from typing import Any, ClassVar

import torch
from lightning.pytorch import LightningDataModule, Trainer

from lightning_bilevel.batches import pair_up
from lightning_bilevel.certificate import Thresholds, certify
from lightning_bilevel.data.paired import BilevelDataModule, NoData
from lightning_bilevel.errors import SetupError
from lightning_bilevel.module import BilevelLightningModule


class BilevelTrainer(Trainer):
    """The Trainer of the command line."""

    COMMANDS: ClassVar[dict[str, set[str]]] = {"certify": {"model", "datamodule"}}

    def certify(
        self,
        model: BilevelLightningModule,
        datamodule: LightningDataModule | None = None,
        ckpt_path: str | None = None,
        max_batches: int | None = None,
        max_iterations: int = 200,
        feasibility_tolerance: float = Thresholds.feasibility_tolerance,
        stationarity_tolerance: float = Thresholds.stationarity_tolerance,
        negligible: float = Thresholds.negligible,
        curvature_tolerance: float = Thresholds.curvature_tolerance,
        kink_radius: float = Thresholds.kink_radius,
    ) -> None:
        """Says whether a checkpoint solves its problem.

        Args:
            ckpt_path: The checkpoint.
            max_batches: Use only the first so many batches of each level.
            max_iterations: The budget of each iteration.
            feasibility_tolerance: Feasible means that the lower gradient would vanish about this far away.
            stationarity_tolerance: Stationary means a stationarity of at most this times the upper gradient.
            negligible: A stationarity this small passes in any case.
            curvature_tolerance: A curvature counts as negative below minus this times the norm of H.
            kink_radius: How far each parameter may move in the search for other subgradients.
        """
        if ckpt_path is None:
            raise SetupError("`certify` needs `--ckpt_path`: the checkpoint whose parameters it should judge.")
        checkpoint = torch.load(ckpt_path, map_location=self.strategy.root_device, weights_only=True)
        weights = checkpoint["state_dict"]
        if any(name in weights and weights[name].dtype == torch.float64 for name, _ in model.named_parameters()):
            model.double()
        upper, lower = _whole_data(datamodule or model)
        model.on_load_checkpoint(checkpoint)
        model.to(self.strategy.root_device).load_state_dict(weights)
        certificate = certify(
            model,
            upper,
            lower,
            max_batches=max_batches,
            max_iterations=max_iterations,
            feasibility_tolerance=feasibility_tolerance,
            stationarity_tolerance=stationarity_tolerance,
            negligible=negligible,
            curvature_tolerance=curvature_tolerance,
            kink_radius=kink_radius,
        )
        print(certificate)


def _whole_data(source: Any) -> tuple[Iterable[Any] | None, Iterable[Any] | None]:
    source.prepare_data()
    source.setup("fit")
    if isinstance(source, BilevelDataModule):
        return source.upper_batches(), source.lower_batches()
    loaders = source.train_dataloader()
    if isinstance(loaders, NoData):
        return None, None
    if isinstance(loaders, Mapping):
        return pair_up(loaders)
    pairs = [pair_up(batch) for batch in loaders]
    return [upper for upper, _ in pairs], [lower for _, lower in pairs]
