"""DataModules that pair an upper and a lower dataset."""

from lightning_bilevel.data.cifar10 import CIFAR10DataModule
from lightning_bilevel.data.mixture import SourceMixtureDataModule
from lightning_bilevel.data.paired import BilevelDataModule
from lightning_bilevel.data.tasks import FewShotDataModule

__all__ = [
    "BilevelDataModule",
    "CIFAR10DataModule",
    "FewShotDataModule",
    "SourceMixtureDataModule",
]
