"""Finding wrong labels: the DataModules, `SampleReweighting`, and the `clean` command."""

from lightning_bilevel.labels.folders import ImageFolderDataModule
from lightning_bilevel.labels.noisy import NoisyLabelDataModule
from lightning_bilevel.labels.reweighting import SampleReweighting

__all__ = ["ImageFolderDataModule", "NoisyLabelDataModule", "SampleReweighting"]
