"""A module or a DataModule that is built from its part of a config, each time anew.

The configs here are in a short form, in which a class's `init_args` stand beside its `class_path`.
"""

import inspect
from functools import partial
from typing import Any

from jsonargparse import ArgumentParser
from lightning.pytorch import LightningModule
from lightning.pytorch.cli import LightningCLI, instantiate_class

Config = dict[str, Any]
_OWN_KEYS = ("class_path", "dict_kwargs")


def short(config: Any) -> Any:
    if not isinstance(config, dict):
        return config
    config = {key: short(value) for key, value in config.items()}
    arguments = config.pop("init_args", None) if "class_path" in config else None
    return config | (arguments or {})


def long(config: Any) -> Any:
    """As LightningCLI reads it."""
    if not isinstance(config, dict):
        return config
    config = {key: long(value) for key, value in config.items()}
    if "class_path" not in config:
        return config
    return {key: config.pop(key) for key in _OWN_KEYS if key in config} | {"init_args": config}


def holder(config: Config, name: str) -> Config | None:
    """The dict that holds the last part of a dotted name, if the config has that name."""
    *path, last = name.split(".")
    found: Any = config
    for key in path:
        found = found.get(key) if isinstance(found, dict) else None
    return found if isinstance(found, dict) and last in found else None


class Configured:
    """A function whose defaults are the config's values. `optimization` has the config's optimiser and scheduler."""

    def __init__(self, base: type, config: Config, optimization: Config) -> None:
        self.base, self.config, self.optimization = base, config, optimization
        self.__name__ = config["class_path"].rpartition(".")[2]

    @property
    def __signature__(self) -> inspect.Signature:
        named = {name: value for name, value in (self.optimization | self.config).items() if name not in _OWN_KEYS}
        keyword = partial(inspect.Parameter, kind=inspect.Parameter.KEYWORD_ONLY)
        return inspect.Signature([keyword(name, default=value) for name, value in named.items()])

    def __call__(self, **values: Any) -> Any:
        parts = {name: values.pop(name, part) for name, part in self.optimization.items()}
        parser = ArgumentParser(exit_on_error=False)
        parser.add_subclass_arguments(self.base, "it", fail_untyped=False)
        built = parser.instantiate_classes(parser.parse_object({"it": long(self.config | values)})).it
        if parts:
            built.configure_optimizers = partial(_configure, built, **long(parts))
        return built


def _configure(module: LightningModule, optimizer: Config, lr_scheduler: Config | None = None) -> Any:
    built = instantiate_class(module.parameters(), optimizer)
    scheduler = None if lr_scheduler is None else instantiate_class(built, lr_scheduler)
    return LightningCLI.configure_optimizers(module, built, scheduler)
