"""Every fit gets a `SwitchCallback` and a `ReportCallback`. Pass your own, or a subclass, to take one's place."""

from lightning_bilevel.callbacks.budget import GradientBudget
from lightning_bilevel.callbacks.dissolving import DissolvingCallback
from lightning_bilevel.callbacks.report import ReportCallback
from lightning_bilevel.callbacks.switches import Switch, SwitchCallback

__all__ = ["DissolvingCallback", "GradientBudget", "ReportCallback", "Switch", "SwitchCallback"]
