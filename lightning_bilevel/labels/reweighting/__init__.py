"""Finding wrong labels: the module, and the callback that turns its fit into a list of suspects."""

from lightning_bilevel.labels.reweighting.module import SampleReweighting

__all__ = ["SampleReweighting"]
