"""Where a module was fitted, which it no longer shows once the Trainer has moved it back to the CPU."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from lightning.pytorch import Trainer
from lightning.pytorch.plugins import DoublePrecision, MixedPrecision, Precision
from lightning.pytorch.strategies import ModelParallelStrategy

from lightning_bilevel.training.packages import is_a


@dataclass(frozen=True)
class DeviceConfig:
    """`mesh` is the shape of a sharded fit's device mesh, and `nodes` the number of its machines."""

    device: torch.device
    precision: str = "32-true"
    mesh: tuple[int, ...] = ()
    nodes: int = 1

    @staticmethod
    def of_fit(trainer: Trainer) -> "DeviceConfig":
        strategy = trainer.strategy
        mesh = tuple(strategy.device_mesh.shape) if isinstance(strategy, ModelParallelStrategy) else ()
        return DeviceConfig(strategy.root_device, str(trainer.precision), mesh, trainer.num_nodes)

    @staticmethod
    def of(module: Any, fitted: "DeviceConfig | None") -> "DeviceConfig":
        """That of the latest fit, unless the module has since been moved off the CPU or changed its type."""
        config = fitted if fitted and _is_there(fitted.device) else DeviceConfig(module.device)
        if module.device.type != "cpu":
            config = replace(config, device=module.device)
        if any(parameter.dtype == torch.float64 for parameter in module.parameters()):
            return replace(
                config, precision="64-true", device=module.device if config.device.type == "mps" else config.device
            )
        return config if config.precision.endswith("mixed") else replace(config, precision="32-true")

    def plugin(self, trainer: Trainer | None) -> Precision:
        """That of the module's Trainer if it has this precision, since it may be a user's own or hold a loss scale."""
        if trainer and (str(trainer.precision), trainer.strategy.root_device.type) == (
            self.precision,
            self.device.type,
        ):
            return trainer.precision_plugin
        if self.precision.endswith("mixed"):
            return MixedPrecision(self.precision, self.device.type)  # type: ignore[arg-type]
        return DoublePrecision() if self.precision == "64-true" else Precision()

    def trainer_options(self, given: Any = ()) -> dict[str, Any]:
        """What a Trainer needs in order to run here, less what the `given` options decide."""
        options = self._precision_option(given)
        if "accelerator" not in given:
            index = self.device.index
            single = index is None or self.device.type != "cuda"
            options |= {"accelerator": self.device.type, "devices": 1 if single else [index]}
        if self.mesh and "strategy" not in given:
            devices = self.mesh[0] * self.mesh[1] // self.nodes
            options |= {"strategy": ModelParallelStrategy(*self.mesh), "devices": devices, "num_nodes": self.nodes}  # type: ignore[arg-type]
        return options

    def open_options(self, given: Any) -> dict[str, Any]:
        """The same, except that for a module from the CPU the Trainer may pick an accelerator."""
        no_float64 = self.precision == "64-true" and torch.backends.mps.is_available()
        is_placed = self.device.type != "cpu" or self.mesh or no_float64
        return self.trainer_options(given) if is_placed else self._precision_option(given)

    def _precision_option(self, given: Any) -> dict[str, Any]:
        """A Trainer refuses `precision` beside a precision plugin."""
        plugins = dict(given).get("plugins")
        has_one = any(is_a(plugin, "Precision") for plugin in (plugins if isinstance(plugins, list) else [plugins]))
        return {} if has_one else {"precision": self.precision}


def _is_there(device: torch.device) -> bool:
    """A pickled module may be opened on another machine."""
    if device.type == "cpu":
        return True
    backend = torch.get_device_module(device)
    return bool(backend.is_available() and (device.index or 0) < backend.device_count())
