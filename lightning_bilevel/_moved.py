"""The import paths of earlier releases, which programs, configs and pickled modules may still use."""

import sys
from importlib import import_module
from types import ModuleType

_MODULES = {
    "cleaning": "labels.cleaning",
    "data.folders": "labels.folders",
    "data.noisy": "labels.noisy",
    "derivatives.sharding": "derivatives.distributed.sharding",
    "evaluation.certificate": "certificate.examination",
    "evaluation.comparison": "comparison",
    "evaluation.dissolving": "certificate.dissolving",
    "evaluation.refitting": "training.refitting",
    "evaluation.side_runs": "training.side_runs",
    "evaluation.tuning": "tuning",
    "history": "training.history",
    "problems.reweighting": "labels.reweighting",
    "refitting": "training.refitting",
    "training.venue": "training.device_config",
}
"""A package brings its modules along."""
_NAMES = {
    "data.ImageFolderDataModule": "labels.ImageFolderDataModule",
    "data.NoisyLabelDataModule": "labels.NoisyLabelDataModule",
    "problems.SampleReweighting": "labels.SampleReweighting",
    "training.device_config.Venue": "training.device_config.DeviceConfig",
}


def _alias(path: str, value: object) -> None:
    parent, _, name = f"{__package__}.{path}".rpartition(".")
    owner = import_module(parent)
    setattr(owner, name, value)
    if isinstance(value, ModuleType):
        sys.modules[f"{parent}.{name}"] = value
    elif hasattr(owner, "__all__"):
        owner.__all__.append(name)


def _install() -> None:
    _alias("evaluation", ModuleType(f"{__package__}.evaluation"))
    for old, new in _MODULES.items():
        module = import_module(f"{__package__}.{new}")
        _alias(old, module)
        for name, inner in list(sys.modules.items()):
            if name.startswith(f"{module.__name__}."):
                sys.modules[f"{__package__}.{old}{name.removeprefix(module.__name__)}"] = inner
    for old, new in _NAMES.items():
        parent, _, name = f"{__package__}.{new}".rpartition(".")
        _alias(old, getattr(import_module(parent), name))


_install()
