"""Callbacks that every fit gets. Pass your own instance, or a subclass, to take one's place."""

from lightning_bilevel.callbacks.report import ReportCallback
from lightning_bilevel.callbacks.switches import Switch, SwitchCallback

__all__ = ["ReportCallback", "Switch", "SwitchCallback"]
