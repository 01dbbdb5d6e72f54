"""Gradients and Hessian products: the only code that knows of autograd, autocast, random state,
BatchNorm and ranks. A solver sees flat vectors, through an `Oracle`."""

from lightning_bilevel.derivatives.blocks import Pair
from lightning_bilevel.derivatives.gradients import LowerGradient
from lightning_bilevel.derivatives.oracle import NonFinite, Oracle
from lightning_bilevel.derivatives.problem import Problem

__all__ = ["LowerGradient", "NonFinite", "Oracle", "Pair", "Problem"]
