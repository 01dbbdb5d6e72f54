"""LightningModules that were written with no thought of this library."""

from lightning_bilevel.ordinary.adapter import BilevelAdapter

__all__ = ["BilevelAdapter"]
