"""The subcommands that Lightning lacks. LightningCLI takes each one from a method of the Trainer."""

from collections.abc import Callable
from typing import Any, ClassVar, Literal

import torch
from lightning.pytorch import LightningDataModule, LightningModule, Trainer
from lightning.pytorch.cli import LRSchedulerCallable, OptimizerCallable
from lightning.pytorch.strategies import ModelParallelStrategy

from lightning_bilevel import files
from lightning_bilevel.certificate.examination import Thresholds, certify
from lightning_bilevel.cli.tuning import tune_config, weigh_config
from lightning_bilevel.comparison.race import DEFAULT_SOLVERS, compare
from lightning_bilevel.comparison.search import Rule
from lightning_bilevel.errors import SetupError
from lightning_bilevel.module import BilevelLightningModule
from lightning_bilevel.solvers import Solver
from lightning_bilevel.training.device_config import DeviceConfig
from lightning_bilevel.training.history import History
from lightning_bilevel.training.loss_context import overrides
from lightning_bilevel.tuning import refit_gain


class BilevelTrainer(Trainer):
    """The Trainer of the command line."""

    COMMANDS: ClassVar[dict[str, set[str]]] = {
        name: {"model", "datamodule"} for name in ("tune", "weigh", "certify", "compare")
    }

    given: dict[str, Any]
    """The options that the user set, for the Trainers that `tune` and `compare` make."""
    config: dict[str, Any]
    """All the settings of `tune`, as YAML holds them."""
    flat: list[str]
    """The sections that the user's config files give without a class."""

    def tune(
        self,
        model: LightningModule,
        datamodule: LightningDataModule | None = None,
        trainings: int = 8,
        learn: list[str] | dict[str, tuple[float, float] | None] | str | None = None,
        search: dict[str, Any] | None = None,
        monitor: str | None = None,
        mode: Literal["min", "max"] | None = None,
        upper_loss: str | None = None,
        sampler: dict[str, Any] | None = None,
        pruner: dict[str, Any] | None = None,
        storage: str | None = None,
        study_name: str | None = None,
        timeout: float | None = None,
        resume: bool | None = False,
        optimizer: OptimizerCallable | None = None,
        lr_scheduler: LRSchedulerCallable | None = None,
        ckpt_path: str | None = None,
        weights_only: bool | None = None,
    ) -> None:
        """Tunes hyperparameters over a few whole trainings, and writes a config that holds them.

        Args:
            trainings: The most trainings.
            learn: The values to move by hypergradients, such as '[class_weights]'.
            search: The values for Optuna, such as '{lr: {low: 1e-5, high: 0.1, log: true}, width: [64, 128]}'. With
                neither this nor `learn`, the rate, the weight decay and dropout are searched.
            monitor: The logged validation metric that picks the best training. The default is the validation loss.
            mode: Whether that should be low or high. The default goes by its name.
            upper_loss: The logged loss that the hypergradients follow.
            sampler: One of Optuna's, by its class_path and init_args. The default is GPSampler.
            pruner: The same. The default prunes nothing.
            storage: A database URL. The default is a file in the tuning's folder.
            study_name: Commands that name one study are its workers.
            timeout: The seconds after which no further training starts.
            resume: Whether to continue the latest tuning under `trainer.default_root_dir`.
            optimizer: As in LightningCLI, for a module without `configure_optimizers`.
            lr_scheduler: The same.
            ckpt_path: It must be null. It is here so that a config of `fit` can be read.
            weights_only: Unused, and here for the same reason.
        """
        options: dict[str, Any] = {"trainings": trainings, "learn": learn, "search": search, "sampler": sampler}
        options |= {"monitor": monitor, "mode": mode, "upper_loss": upper_loss, "resume": resume}
        options |= {"pruner": pruner, "storage": storage, "study_name": study_name, "timeout": timeout}
        tune_config(self.config, self.flat, model, datamodule, options | self.given)

    def weigh(
        self,
        model: LightningModule,
        datamodule: LightningDataModule | None = None,
        groups: list[int] | list[str] | Literal["datasets"] | None = None,
        monitor: str | None = None,
        mode: Literal["min", "max"] | None = None,
        upper_loss: str | None = None,
        optimizer: OptimizerCallable | None = None,
        lr_scheduler: LRSchedulerCallable | None = None,
        ckpt_path: str | None = None,
        weights_only: bool | None = None,
    ) -> None:
        """Learns how often to draw each training sample or source, and says whether that beats plain training.

        Args:
            groups: 'datasets' for a share for each part of a ConcatDataset, or a key for each sample.
            monitor: The logged validation metric of the verdict. The default is the validation loss.
            mode: Whether that should be low or high. The default goes by its name.
            upper_loss: The logged loss that the weights follow.
            optimizer: As in LightningCLI, for a module without `configure_optimizers`.
            lr_scheduler: The same.
            ckpt_path: It must be null. It is here so that a config of `fit` can be read.
            weights_only: Unused, and here for the same reason.
        """
        options = {"groups": groups, "monitor": monitor, "mode": mode, "upper_loss": upper_loss}
        weigh_config(self.config, model, datamodule, options | self.given)

    def certify(
        self,
        model: BilevelLightningModule,
        datamodule: LightningDataModule | None = None,
        ckpt_path: str | None = None,
        max_batches: int | None = None,
        max_iterations: int = 200,
        max_gradient_evaluations: int | None = None,
        feasibility_tolerance: float = Thresholds.feasibility_tolerance,
        stationarity_tolerance: float = Thresholds.stationarity_tolerance,
        negligible: float = Thresholds.negligible,
        curvature_tolerance: float = Thresholds.curvature_tolerance,
        kink_radius: float = Thresholds.kink_radius,
        refit_seeds: int | None = None,
    ) -> None:
        """Says whether a checkpoint solves its problem.

        Args:
            ckpt_path: The checkpoint.
            max_batches: Use only the first so many batches of each level.
            max_iterations: The budget of each iteration.
            max_gradient_evaluations: The budget of the whole examination.
            feasibility_tolerance: Feasible means that the lower gradient would vanish within this fraction of y.
            stationarity_tolerance: A lower upper loss is excused within this fraction of how far x has come.
            negligible: A stationarity under this, in your own units, excuses any fall that it predicts.
            curvature_tolerance: A curvature counts as negative below minus this times the norm of H.
            kink_radius: How far each parameter may move in the search for other subgradients.
            refit_seeds: Also say whether a refit at its x beats one at the start, on the test data and so many seeds.
        """
        if ckpt_path is None:
            raise SetupError("`certify` needs `--ckpt_path`: the checkpoint whose parameters it should judge.")
        if self.world_size > 1 and isinstance(self.strategy, ModelParallelStrategy):
            raise SetupError(
                "`certify` runs in one process here. For a sharded model, call it from Python after `fit`."
            )
        with files.opened(ckpt_path) as stream:
            checkpoint = torch.load(stream, map_location="cpu", weights_only=True)
        weights, device = checkpoint["state_dict"], self.strategy.root_device
        if any(name in weights and weights[name].dtype == torch.float64 for name, _ in model.named_parameters()):
            model.double()
            device = torch.device("cpu") if device.type == "mps" else device
        if datamodule is None:
            model.prepare_data()
            model.setup("fit")  # It may build parameters that the checkpoint holds.
        model.on_load_checkpoint(checkpoint)
        model.load_state_dict(weights)
        History.of(model).fitted = DeviceConfig(device, str(self.precision))
        certificate = certify(
            model,
            datamodule or model,
            max_batches=max_batches,
            max_iterations=max_iterations,
            max_gradient_evaluations=max_gradient_evaluations,
            feasibility_tolerance=feasibility_tolerance,
            stationarity_tolerance=stationarity_tolerance,
            negligible=negligible,
            curvature_tolerance=curvature_tolerance,
            kink_radius=kink_radius,
        )
        print(certificate)
        if refit_seeds is not None:
            has_test = overrides(owner := datamodule or model, "test_dataloader")
            if has_test and datamodule:
                datamodule.setup("test")
            print(refit_gain(model, datamodule, test=owner.test_dataloader() if has_test else None, seeds=refit_seeds))

    def compare(
        self,
        model: Callable[[], BilevelLightningModule],
        datamodule: LightningDataModule | None = None,
        solvers: list[Solver] | dict[str, Solver] | None = None,  # type: ignore[type-arg]  # The CLI needs it bare.
        seeds: int | list[int] = 3,
        max_gradient_evaluations: int | None = None,
        search: Rule | None = None,
        search_trials: int = 30,
        search_steps: int = 100,
        search_grid: list[float] | None = None,
        metrics: list[str] | None = None,
        refit: bool = False,
    ) -> None:
        """Races solvers on one problem, for --trainer.max_steps steps each.

        Args:
            solvers: Such as '[TPHSD, BOME]'. The default is every bilevel solver, and among them the model's own.
            seeds: How many, or which.
            max_gradient_evaluations: Give each run so many, in the place of --trainer.max_steps.
            search: Choose the step sizes first: by the upper loss (paper), with feasibility (feasible), or by refit.
            search_trials: The number of settings that each solver may try.
            search_steps: The length of a trial.
            search_grid: The values that each step size may take.
            metrics: Which of the model's own logged names to show. The default is all.
            refit: Also score each run's x by a y that is trained afresh under it.
        """
        if solvers is None:
            own = model().solver
            solvers = [own if kind is type(own) else kind() for kind in DEFAULT_SOLVERS]
            if type(own) not in DEFAULT_SOLVERS:
                solvers.append(own)
        options = {name: value for name, value in self.given.items() if name != "default_root_dir"}
        found = compare(
            model,
            datamodule,
            solvers=solvers,
            seeds=seeds,
            max_gradient_evaluations=max_gradient_evaluations,
            search=search,
            search_trials=search_trials,
            search_steps=search_steps,
            search_grid=search_grid,
            metrics=metrics,
            refit=refit,
            folder=files.located(self.default_root_dir, "comparison"),
            progress_bar=options.pop("enable_progress_bar", None),
            **options,
        )
        print(f"{found}\nThe figures are medians over the seeds. The plots and CSV files are in {found.folder}")
